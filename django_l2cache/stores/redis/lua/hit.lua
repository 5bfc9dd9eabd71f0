-- Put in front of fetch.lua, with its arguments and its reply. Most calls find the caller's copy fresh, and
-- this tells them so with one command. Whatever is unusual falls through.
local held_epoch = tonumber(ARGV[1])
if held_epoch > 0 and #ARGV < 1000 then
    local scores = redis.pcall('ZMSCORE', KEYS[1], 'epoch', 'clock', 'quiet', unpack(ARGV, 5))
    if scores[1] and scores[2] and not scores[3] and -scores[1] == held_epoch then
        local reply, held = {held_epoch, -scores[2]}, tonumber(ARGV[2])
        for i = 4, #scores do
            local version = scores[i] and tonumber(scores[i]) or 0
            if version > held or version % 2 == 1 then
                break
            end
            reply[i - 1] = version
        end
        if #reply == #scores - 1 then
            return reply
        end
    end
end

