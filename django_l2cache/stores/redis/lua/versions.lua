-- Put in front of each script that uses the sorted set KEYS[1]. docs/formats.md has its format.
-- Slots score their versions. All other members score below zero, so a range of scores holds only slots.
local KEY = KEYS[1]
local BATCH = 1000 -- unpack() has a limit.
local MARK_PERIOD = 5000000 -- Times are in microseconds.
local MARK_LIMIT = 1048576 -- A cell is its period times this, plus its count of marks.

local epoch, clock, quiet_until

local function now()
    local time = redis.call('TIME')
    return time[1] * 1000000 + time[2]
end

-- The clock keeps up with the time only so that a version also tells its age.
local function tick()
    local time = now()
    clock = math.max(clock + 2, time - time % 2)
    redis.call('ZADD', KEY, -clock, 'clock')
    return time
end

local function begin_epoch()
    tick()
    epoch, quiet_until = clock, nil
    redis.call('ZADD', KEY, -epoch, 'epoch')
    redis.call('ZREM', KEY, 'quiet')
end

-- A number that changes when the server restarts or is promoted.
local function this_server()
    local info = redis.call('INFO', 'server', 'replication')
    local ids = (info:match('run_id:(%x+)') or '') .. (info:match('master_replid:(%x+)') or '')
    return tonumber(redis.sha1hex(ids):sub(1, 7), 16) * 65536 + tonumber(redis.sha1hex(ids):sub(8, 11), 16) + 1
end

local function adopt(server)
    redis.call('ZADD', KEY, -server, 'server', -now(), 'adopted')
end

local function open()
    local head = redis.pcall('ZMSCORE', KEY, 'epoch', 'clock', 'quiet')
    if head[1] and head[2] then
        epoch, clock, quiet_until = -head[1], -head[2], head[3] and -head[3]
        if quiet_until and quiet_until <= now() then
            begin_epoch()
        end
    else -- New, evicted or overwritten.
        local server = this_server()
        redis.call('UNLINK', KEY)
        clock = 0
        adopt(server)
        begin_epoch()
    end
end

local function cell_of(slot, period)
    return 'marks:' .. slot .. ':' .. period % 2
end

-- Return the standing marks of a slot: those of this period, and those of the one before.
local function marks_of(slot, period)
    local cells = redis.call('ZMSCORE', KEY, cell_of(slot, period), cell_of(slot, period - 1))
    for i = 1, 2 do
        local count = -(cells[i] or 0) - (period + 1 - i) * MARK_LIMIT
        cells[i] = count > 0 and count < MARK_LIMIT and count or 0
    end
    return cells[1], cells[2]
end

-- Append the versions of slots[first..] to a list. A version is odd while its slot is marked.
local function append_versions(list, slots, first)
    local length, newest, is_marked = #list, 0, false
    for from = first, #slots, BATCH do
        local scores = redis.call('ZMSCORE', KEY, unpack(slots, from, math.min(from + BATCH - 1, #slots)))
        for i = 1, #scores do
            local version = tonumber(scores[i]) or 0
            if version % 2 == 1 then
                local slot = slots[from + i - 1]
                local current, earlier = marks_of(slot, math.floor(now() / MARK_PERIOD))
                if current + earlier > 0 then
                    is_marked = true
                else -- Its writer has died, perhaps after COMMIT.
                    tick()
                    version = clock
                    redis.call('ZADD', KEY, version, slot)
                    redis.call('ZREM', KEY, cell_of(slot, 0), cell_of(slot, 1))
                end
            end
            length = length + 1
            list[length] = version
            if version > newest then
                newest = version
            end
        end
    end
    return newest, is_marked
end
