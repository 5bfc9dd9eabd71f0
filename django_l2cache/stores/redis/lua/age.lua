-- Return the time since any of the slots ARGV changed, or since the epoch began.
open()
if quiet_until then
    return 0
end
local newest = append_versions({}, ARGV, 1)
return math.max(now() - math.max(newest, epoch), 0)
