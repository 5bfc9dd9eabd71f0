-- Release the lock KEYS[1], unless it has expired and passed from ARGV[1] to someone else.
if redis.call('GET', KEYS[1]) == ARGV[1] then
    redis.call('DEL', KEYS[1])
end
