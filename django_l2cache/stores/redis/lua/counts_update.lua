-- KEYS[1] is the hash. ARGV[1] is its life in seconds; then come triples of an operation, a field and a number.
for at = 2, #ARGV, 3 do
    local operation, field, number = ARGV[at], ARGV[at + 1], ARGV[at + 2]
    if operation == 'drop' then
        redis.call('HDEL', KEYS[1], field)
    elseif operation == 'put' or type(redis.pcall('HINCRBYFLOAT', KEYS[1], field, number)) == 'table' then
        -- A table is an error: the field held no number.
        redis.call('HSET', KEYS[1], field, number)
    end
end
redis.call('EXPIRE', KEYS[1], ARGV[1])
return redis.call('HLEN', KEYS[1])
