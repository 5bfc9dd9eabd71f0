-- Give slots a new version. ARGV: 1 to place a mark, the time of a mark to lift or 0, the slots.
-- Returns the epoch, the clock and the time.
open()
local time, placing, lifting = tick(), tonumber(ARGV[1]), tonumber(ARGV[2])
local period = math.floor(time / MARK_PERIOD)

-- A mark from before a failover may be lost, and lifting it would then take off another writer's.
local lifted_period
if lifting > 0 and lifting >= -(redis.call('ZSCORE', KEY, 'adopted') or 0) then
    lifted_period = math.floor(lifting / MARK_PERIOD)
end

local function recount(slot, of_period, before, added)
    local after = math.max(before + added - (of_period == lifted_period and 1 or 0), 0)
    if after > 0 and after ~= before then
        redis.call('ZADD', KEY, -(of_period * MARK_LIMIT + after), cell_of(slot, of_period))
    elseif after ~= before then
        redis.call('ZREM', KEY, cell_of(slot, of_period))
    end
    return after
end

for i = 3, #ARGV do
    local slot = ARGV[i]
    local current, earlier = marks_of(slot, period)
    local standing = recount(slot, period, current, placing) + recount(slot, period - 1, earlier, 0)
    redis.call('ZADD', KEY, clock + math.min(standing, 1), slot)
end
return {epoch, clock, time}
