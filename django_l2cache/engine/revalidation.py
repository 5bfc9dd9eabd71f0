"""
Lets the result of cached code outlive a write that has changed none of the rows which the code read.

Code that is given the same rows makes the same result. So if each of its queries still gives what it gave
before, the entry is as good as one that was made now, and takes the store's present clock.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from django.apps import apps
from django.db import Error, connections

from ..core.dependencies import Dependencies, RecordedQuery
from ..core.entry import Entry
from ..core.frozen import freeze, thaw
from ..core.versions import MARKED
from ..db.state import ConnectionState
from ..runtime import Runtime
from ..utils.clock import monotonic
from ..utils.interrupts import call_with, reraise_interrupt
from .freshness import FRESH, connection_like, judge
from .queries import QueryRunner, SQLQuery
from .reads import CachedRead
from .recorder import Recorder, current_recorder
from .selects import memo

QUERY_BYTES = 1000


def revalidate(read: CachedRead, entry: Entry) -> Entry | None:
    """Return the entry, renewed, if it still holds. The read must have noted the store's clock already."""
    dependencies = entry.dependencies
    if not _sees_latest_commits(read.state) or read.view.uncommitted:
        return None
    # Under a mark no query is cached, so the entry is left for a later caller.
    if read.view.versions(dependencies.slots).last_change == MARKED:
        return None
    # Everything for which no query answers must be fresh by the usual rule.
    rest = replace(entry, dependencies=dependencies._replace(slots=dependencies.hard_slots))
    verdict, _ = judge(rest, read)
    if verdict is not FRESH:
        return None

    # A query's hit may be known to hold only for an earlier time than the read's, so the earliest counts.
    recorder = Recorder()
    recorder.add(Dependencies((), (), read_at=read.read_at))
    in_doubt = (
        query for query in dependencies.queries if not _is_untouched(read, query, dependencies.read_at)
    )
    asking = partial(_have_same_rows, read.runtime, in_doubt, recorder)
    if not call_with(current_recorder, recorder, asking):
        read.cache.outermost.remove(read.key)
        return None
    read.read_at = recorder.dependencies().read_at
    # The expiry stays as it was, since it bounds the age of what the cache cannot see.
    renewed = replace(entry, dependencies=dependencies._replace(read_at=read.read_at), finished=monotonic())
    read.keep(renewed)
    read.namespace.counters.revalidations += 1
    return renewed


def _is_untouched(read: CachedRead, query: RecordedQuery, read_at: int) -> bool:
    """Tell whether the versions alone show that the query's rows are the same. They do on one connection."""
    is_own = query.connection.alias == read.state.connection.alias
    return is_own and read.view.versions(query.slots).unchanged_since(read_at)


def _have_same_rows(runtime: Runtime, queries: Iterable[RecordedQuery], recorder: Recorder) -> bool:
    """Ask in the code's own order and stop at a difference, to send no query that the code would not."""
    try:
        is_same = all(_has_same_rows(runtime, query) and recorder.refusal is None for query in queries)
    except Exception as error:  # A router, for one, may only work inside the code.
        reraise_interrupt(error)
        is_in_transaction = any(each.in_atomic_block for each in connections.all(initialized_only=True))
        if isinstance(error, Error) and is_in_transaction:
            raise  # The error may have broken the transaction, so the code could not meet it again.
        return False
    return is_same and not recorder.dependencies().uncommitted


def _has_same_rows(runtime: Runtime, query: RecordedQuery) -> bool:
    model = apps.get_model(query.model)
    state = connection_like(runtime, query.connection)
    if state is None or not _sees_latest_commits(state):
        return False
    namespace = runtime.namespace_of[model]
    # Many results have made the same query, and its key need be worked out only once.
    if not isinstance(asked := memo.get(name := (query.key_digest, namespace.token)), SQLQuery):
        asked = SQLQuery(query.sql, thaw(query.params), query.width)
        memo.keep(name, asked, QUERY_BYTES + len(query.sql) + 2 * freeze(query.params)[1])
    runner = QueryRunner(runtime, namespace, model)
    runner.timeout = query.timeout
    runner.use(state.connection)
    rows = runner.run(asked)
    return runner.digest_of(rows) == query.rows_digest


def _sees_latest_commits(state: ConnectionState) -> bool:
    """A snapshot, or a transaction's own writes, would prove the entry right only for that transaction."""
    transaction = state.manager.transaction
    return transaction is None or not (transaction.has_snapshot or transaction.flush_on_commit.slots)
