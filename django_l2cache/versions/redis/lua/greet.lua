-- Begin a quiet period if changes may have been lost: nothing is served in it, and a new epoch follows.
-- ARGV: its length, 1 if the caller has been cut off, the server that the caller knew or 0.
-- Returns this server.
open()
local server, known = this_server(), tonumber(ARGV[3])
local has_moved = -(redis.call('ZSCORE', KEY, 'server') or 0) ~= server
if has_moved then
    adopt(server)
end
-- A server that has come back empty shows only to those who knew the one before it.
local is_young = now() + (redis.call('ZSCORE', KEY, 'adopted') or 0) < tonumber(ARGV[1])
if has_moved or ARGV[2] == '1' or (known ~= 0 and known ~= server and is_young) then
    redis.call('ZADD', KEY, -(now() + ARGV[1]), 'quiet')
end
return server
