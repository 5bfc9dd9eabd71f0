"""
Compares a sample of hits with the truth, so that a running site notices what the cache cannot see.

An audited hit also takes the uncached way, and its caller gets that answer. A difference counts only if the
entry is still fresh afterwards, since otherwise a write that the cache has seen explains it.
"""

from collections.abc import Callable
from contextvars import ContextVar

from ..core import slots
from ..core.entry import Entry
from ..core.mismatches import Cause
from ..core.reasons import Bypass
from ..core.versions import Invalidation
from ..runtime import Runtime
from ..stores.base import StoreError
from ..utils.interrupts import ignore_faults, suppress_faults
from . import effects
from .reads import CachedRead
from .writes import announce

# While audited code runs again, each of its own hits is audited too, so that none hides a difference.
is_auditing_code: ContextVar[bool] = ContextVar("l2cache_is_auditing_code", default=False)


def is_due(runtime: Runtime) -> bool:
    """Count a hit of cached code, and tell whether it is to be audited."""
    if is_auditing_code.get():
        return True
    runtime.audits.countdown -= 1
    return runtime.audits.countdown <= 0 and runtime.audits.is_due()


def conclude(read: CachedRead, entry: Entry, sender: object, differs: Callable[[], bool]) -> bool:
    """Count the audit, and mend and report a difference. Tell whether there was one. It raises no fault."""
    read.namespace.counters.audited()
    with ignore_faults("auditing %r", read.key.model or read.key.sql), suppress_faults(Bypass, StoreError):
        if differs() and read.is_still_fresh(entry):
            _mend(read, entry)
            read.namespace.counters.mismatch(sender, read.key, _likely_cause(read))
            return True
    return False


def _mend(read: CachedRead, entry: Entry) -> None:
    runtime = read.runtime
    invalidation = Invalidation(frozenset({slots.of_entry(entry.name)}))
    if read.key.model:  # Whatever has changed a query's rows has outdated other entries of its tables too.
        database = read.state.identity(runtime.config).version_name
        invalidation = invalidation.joined(effects.of_tables(runtime, database, entry.dependencies.tables))
    read.drop()
    announce(runtime, read.state.connection, invalidation, may_refuse=False)


def _likely_cause(read: CachedRead) -> Cause:
    if not read.key.model:
        return Cause.UNRECORDED_INPUT
    return Cause.VARYING_QUERY if read.runtime.version_store.sees_writes else Cause.OUTSIDE_WRITE
