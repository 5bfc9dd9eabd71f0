from collections.abc import Mapping

from ..core.keys import digest_of

Values = Mapping[str, str | None]  # None stands for a value that is not known.


class Session:
    """What a connection has set that may change results: search path, role, variables. It never changes."""

    __slots__ = ("digest", "lasting", "local", "unknown")

    def __init__(self, lasting: Values, local: Values) -> None:
        self.lasting = lasting
        self.local = local  # Until the transaction ends.
        self.unknown = next((name for name, value in {**lasting, **local}.items() if value is None), None)
        # In order, since one setting can reset another.
        self.digest = digest_of(repr((lasting, local))).hex() if lasting or local else ""

    def assigned(self, name: str, value: str | None, *, is_local: bool = False) -> "Session":
        if is_local:
            return Session(self.lasting, {**_without(self.local, name), name: value})
        return Session({**_without(self.lasting, name), name: value}, _without(self.local, name))

    def reset(self, name: str) -> "Session":
        return Session(_without(self.lasting, name), _without(self.local, name))

    def committed(self) -> "Session":
        return Session(self.lasting, {}) if self.local else self

    def unsure(self) -> "Session":
        """Return a session that may or may not still have each of these settings."""
        return Session(dict.fromkeys([*self.lasting, *self.local]), {})


def _without(values: Values, name: str) -> Values:
    return {key: value for key, value in values.items() if key != name}


NEW_SESSION = Session({}, {})
