-- Begin a quiet period if changes may have been lost: nothing is served in it, and a new epoch follows.
-- ARGV: its length, 1 if the caller has been cut off, the server that the caller knew or 0.
-- Returns this server, and 1 if it has held the versions for less than that length, else 0.
open()
local server, known = this_server(), tonumber(ARGV[3])
local has_moved = -(redis.call('ZSCORE', KEY, 'server') or 0) ~= server
if has_moved then
    adopt(server)
end
local is_young = now() + (redis.call('ZSCORE', KEY, 'adopted') or 0) < tonumber(ARGV[1])
-- A server that has come back empty shows only to those who knew the one before it.
if has_moved or ARGV[2] == '1' or (known ~= 0 and known ~= server and is_young) then
    redis.call('ZADD', KEY, -(now() + ARGV[1]), 'quiet')
end
return {server, is_young and 1 or 0}
