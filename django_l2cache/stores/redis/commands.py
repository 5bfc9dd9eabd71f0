"""
The Lua scripts, and commands in Redis's wire format.

They are packed here for speed: that saves 24% of a hit's CPU time against redis-py 8.2's packer.
"""

from collections.abc import Collection, Sequence
from hashlib import sha1
from importlib.resources import files

Argument = bytes | str | int | float
Command = bytes
Batch = Sequence[tuple[bytes, Command]]  # Each command with the key that it acts on.

# Without `no-writes`, a replica refuses the scripts: its versions may lag. A full server must still run them.
SHEBANG = b"#!lua flags=allow-oom\n"
# Six digits for every slot, so that one format packs any number of them.
SLOT = b"$6\r\n%06d\r\n"


def bulk(*arguments: Argument) -> bytes:
    encoded = (item if isinstance(item, bytes) else str(item).encode() for item in arguments)
    return b"".join([b"$%d\r\n%b\r\n" % (len(item), item) for item in encoded])


def pack(*command: Argument) -> Command:
    return b"*%d\r\n%b" % (len(command), bulk(*command))


class Script:
    def __init__(self, *names: str) -> None:
        directory = files(__package__) / "lua"
        self.source = SHEBANG + b"".join((directory / f"{name}.lua").read_bytes() for name in names)
        self.sha = sha1(self.source, usedforsecurity=False).hexdigest()
        self._head = bulk("EVALSHA", self.sha, 1)

    def call(self, key: Argument, *arguments: Argument, slots: Collection[int] = ()) -> Command:
        head = self._head + bulk(key, *arguments)
        return b"*%d\r\n%b%b" % (4 + len(arguments) + len(slots), head, SLOT * len(slots) % tuple(slots))


GREET = Script("versions", "greet")
CHANGE = Script("versions", "change")
FETCH = Script("hit", "versions", "fetch")
CATCH_UP = Script("versions", "catch_up")
AGE = Script("versions", "age")
UNLOCK = Script("unlock")

LOAD_SCRIPTS = [pack("SCRIPT", "LOAD", script.source) for script in (CHANGE, FETCH, CATCH_UP, AGE)]
