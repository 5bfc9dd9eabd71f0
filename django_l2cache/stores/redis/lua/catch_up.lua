-- List what has changed. ARGV: the epoch and clock that the caller has seen, the most slots to list.
-- Returns nothing in a quiet period, else the epoch, the clock, and slots with their versions unless
-- they are too many or the epoch is over.
open()
if quiet_until then
    return nil
end
local since = '(' .. ARGV[2]
if tonumber(ARGV[1]) ~= epoch or redis.call('ZCOUNT', KEY, since, '+inf') > tonumber(ARGV[3]) then
    return {epoch, clock, false}
end
local changes = redis.call('ZRANGE', KEY, since, '+inf', 'BYSCORE', 'WITHSCORES')
for i = 1, #changes do
    changes[i] = tonumber(changes[i])
end
return {epoch, clock, changes}
