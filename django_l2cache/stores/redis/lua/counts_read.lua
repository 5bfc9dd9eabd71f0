-- KEYS[1] is the hash, and ARGV the fields to read; none means all. Returns the time, and fields with values.
local found = {}
if #ARGV == 0 then
    found = redis.call('HGETALL', KEYS[1])
end
for _, field in ipairs(ARGV) do
    table.insert(found, field)
    table.insert(found, redis.call('HGET', KEYS[1], field))
end
local now = redis.call('TIME')
return {now[1], now[2], found}
