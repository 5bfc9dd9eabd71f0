-- Read versions, and the entry KEYS[2] unless the caller's own copy is fresh.
-- ARGV: the epoch and clock of that copy, who would hold the lock KEYS[3], for how long or 0, the slots.
-- Returns nothing in a quiet period, else the epoch, the clock and the versions. If the entry was looked
-- for, one more item follows: {who holds the lock} or {nobody, entry, its TTL, its slots, their versions}.
open()
if quiet_until then
    return nil
end
local reply = {epoch, 0}
local newest, is_marked = append_versions(reply, ARGV, 5)

local function find_fresh_entry()
    local entry = redis.pcall('GET', KEYS[2])
    if type(entry) ~= 'string' then
        return nil
    end
    local its_epoch, its_clock, names = entry:match('^(%d+) (%d+)([ %d]*)\n')
    if tonumber(its_epoch) ~= epoch then
        return nil
    end
    local slots, versions = {}, {}
    for slot in names:gmatch('%d+') do
        slots[#slots + 1] = slot
    end
    local its_newest, is_its_marked = append_versions(versions, slots, 1)
    if not is_its_marked and its_newest <= tonumber(its_clock) then
        return {false, entry, redis.call('PTTL', KEYS[2]), slots, versions}
    end
end

local function take_lock()
    if ARGV[4] == '0' or is_marked then -- Nothing is stored for a marked slot, so nobody should wait.
        return {false}
    end
    return {redis.call('SET', KEYS[3], ARGV[3], 'NX', 'GET', 'PX', ARGV[4]) or ARGV[3]}
end

if KEYS[2] and (is_marked or tonumber(ARGV[1]) ~= epoch or newest > tonumber(ARGV[2])) then
    reply[#reply + 1] = find_fresh_entry() or take_lock()
end
reply[2] = clock -- A lapsed mark has moved it.
return reply
