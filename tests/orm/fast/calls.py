import sys
from contextlib import contextmanager

from django_l2cache.orm.fast import verification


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
