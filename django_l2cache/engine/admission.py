"""Decides whether a connection, as it stands, may use the cache, and what its state adds to a key."""

import os
from asyncio import _get_running_loop
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created

from ..core.reasons import Bypass, Reason
from ..core.scopes import Bypassing
from ..db.drivers import DRIVERS
from ..db.identity import Identity
from ..db.settings import tenant_of
from ..db.state import ConnectionState
from ..runtime import Runtime
from ..sql.parameters import encode
from ..sql.selects import unknown_function
from ..sql.tokens import Name
from ..utils.clock import monotonic
from ..utils.interrupts import reraise_interrupt
from .catalog import immutable_functions, own_functions, varying_tables

CLEAN_MYSQL_LEVELS = ("read committed", "repeatable read", "serializable")
_ensure_connection = BaseDatabaseWrapper.ensure_connection
# This text is in every key. testing.reset() changes it, to hide shared entries from this process alone.
test_run = ""


def check_cacheable(runtime: Runtime, state: ConnectionState, table: str | None) -> Identity:
    """
    Raise Bypass unless the cache can stand in for a read of this table. It may ask the database.

    It may also open the connection, so it returns which database that now speaks to.
    """
    if runtime.stopped is not None:
        raise Bypass(runtime.stopped.reason, runtime.stopped.detail)
    if runtime.pause.is_on:
        runtime.pause.check()
    _check_usable(state)
    transaction, driver = state.transaction_for(), state.driver
    if not driver.is_supported:
        raise _unsupported(state)
    if driver.is_behind():
        raise Bypass(Reason.CONNECTION_STATE, "is in a pipeline, or has results that were not fetched")
    identity = state.identity(runtime.config)
    lease = runtime.leases.by_database.get(identity.entry_name)
    if lease is None or monotonic() >= lease.reading.serves_until:
        runtime.leases.check_cacheable(state)
    if transaction is not None:
        transaction = state.check_transaction(transaction, table)
    if transaction is None and state.isolation.has_dirty_reads and state.isolation.may_read_dirty():
        raise Bypass(Reason.ISOLATION, "read uncommitted")
    return identity


def check_storable_load(runtime: Runtime, state: ConnectionState, tables: tuple[str, ...]) -> None:
    """Raise Bypass unless what the connection now reads from these tables may be stored."""
    if state.manager.transaction is None and state.driver.has_old_snapshot():
        raise Bypass(Reason.CONNECTION_STATE, "has a half-read cursor, which holds a snapshot")
    if (
        state.vendor == "sqlite" or runtime.version_store.sees_writes
    ):  # Such a store examines the tables itself.
        return
    what = "virtual column" if state.vendor == "mysql" else "row-security policy"
    _connect(state)
    if (varying := varying_tables(runtime, state)) is None:
        raise Bypass(Reason.CONNECTION_STATE, f"cannot read which tables have a {what}")
    for table in varying.intersection(tables):
        raise Bypass(Reason.NONDETERMINISTIC, f"a {what} of {table}")


def check_functions(runtime: Runtime, state: ConnectionState, names: tuple[Name, ...]) -> None:
    """Raise Bypass unless PostgreSQL's catalog says that each of the functions is its own, and immutable."""
    for name in names:
        _connect(state)
        if name[-1] not in immutable_functions(runtime, state):
            raise unknown_function(name)


def check_not_overloaded(runtime: Runtime, state: ConnectionState, names: frozenset[str]) -> None:
    """Raise Bypass if the project has overloaded one of these listed functions."""
    if names:
        _connect(state)
        if (own := own_functions(runtime, state)) is None:
            raise Bypass(Reason.CONNECTION_STATE, "cannot read which functions the project has")
        for name in names & own:
            raise unknown_function((name,))


def _connect(state: ConnectionState) -> None:
    session = state.manager.session
    state.connect()
    if state.manager.session is not session:  # The key has the lost connection's settings.
        raise Bypass(Reason.CONNECTION_STATE, "was replaced after a failed health check")


def context_of(runtime: Runtime, state: ConnectionState) -> tuple[object, ...]:
    """Return what sets this connection's entries apart from those of others to the same database."""
    session, connection, vary = state.manager.session, state.connection, runtime.config.vary
    if not state.driver.is_supported:
        raise _unsupported(state)
    if session.unknown is not None:
        raise Bypass(Reason.CONNECTION_STATE, f"has set {session.unknown} to a value that is not known")
    if connection.execute_wrappers and vary is None and state.is_set_up_by_wrapper():
        raise Bypass(Reason.CONNECTION_STATE, "is set up by an execute wrapper, which a hit would not run")
    context: tuple[object, ...] = (session.digest + test_run,)
    if state.has_tenants:
        context += tenant_of(connection)
    if vary is not None:
        with Bypassing(Reason.ALWAYS_FRESH, "VARY"):  # The keys of VARY's own queries would need VARY.
            context += (encode(vary(connection)),)
    return context


def _check_usable(state: ConnectionState) -> None:
    """Raise Bypass where a query would raise an error, since a hit must not hide that. Connect if needed."""
    connection = state.connection
    is_broken = connection.needs_rollback or connection.closed_in_transaction
    if is_broken and (connection.connection is not None or connection.in_atomic_block):
        raise Bypass(Reason.CONNECTION_STATE, "is in a broken transaction")
    if _get_running_loop() is not None and not os.environ.get("DJANGO_ALLOW_ASYNC_UNSAFE"):
        raise Bypass(Reason.CONNECTION_STATE, "is used from an event loop")
    if BaseDatabaseWrapper.ensure_connection is not _ensure_connection:
        _check_test_allows_queries(connection)
    is_unchecked = connection.health_check_enabled and not connection.health_check_done
    if is_unchecked and state.isolation.must_ask():
        connection.close_if_health_check_failed()
    if (connection.connection is None or is_unchecked) and _must_connect(connection):
        state.connect()


def _unsupported(state: ConnectionState) -> Bypass:
    if state.vendor in DRIVERS:
        return Bypass(Reason.CONNECTION_STATE, "has a driver, or a mode of it, that is not understood")
    return Bypass(Reason.UNSUPPORTED_DATABASE, state.vendor)


def _check_test_allows_queries(connection: BaseDatabaseWrapper) -> None:
    """SimpleTestCase and pytest-django forbid queries by replacing methods that a hit would not call."""
    forbidden = Bypass(Reason.CONNECTION_STATE, "may not be used in this test")
    if type(connection.cursor).__name__ == "_DatabaseFailure":
        raise forbidden
    try:
        connection.ensure_connection()
    except (AssertionError, RuntimeError) as error:
        reraise_interrupt(error)
        raise forbidden from None


def _must_connect(connection: BaseDatabaseWrapper) -> bool:
    """Tell whether opening the connection could set something on it. If not, a hit leaves it closed."""
    settings = connection.settings_dict
    options = settings["OPTIONS"]
    if not settings["AUTOCOMMIT"] or options.get("pool") or "autocommit" in options:
        return True
    if not type(connection).__module__.startswith("django."):
        return True
    level = options.get("isolation_level", CLEAN_MYSQL_LEVELS[0])
    if connection.vendor == "mysql" and str(level).lower() not in CLEAN_MYSQL_LEVELS:
        return True
    if not connection_created.receivers:
        return False
    signal: Any = connection_created
    receivers = [receiver for group in signal._live_receivers(type(connection)) for receiver in group]
    return not all(getattr(receiver, "__module__", "").startswith("django.") for receiver in receivers)
