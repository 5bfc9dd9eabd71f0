import sys
from contextlib import contextmanager

from django_l2cache.orm.fast import queries, verification


@contextmanager
def calls_of(owner, name, monkeypatch):
    """Count the calls without the wrapper that would turn a fast path off."""
    code, calls = getattr(getattr(owner, name), "__func__", getattr(owner, name)).__code__, []
    monkeypatch.setattr(verification, "IS_ON", False)
    sys.setprofile(lambda frame, event, _: event == "call" and frame.f_code is code and calls.append(1))
    try:
        yield calls
    finally:
        sys.setprofile(None)


def prototype_of(queryset):
    """Return what a queryset shares with all that were built by the same calls, if those are memoized."""
    state = queries.state_of(queryset._query)
    return state and state["_prototype"]
