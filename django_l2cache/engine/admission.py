"""Decides whether a connection, as it stands, may use the cache, and what its state adds to a key."""

import os
from asyncio import _get_running_loop
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created

from ..core.reasons import Bypass, Reason
from ..core.scopes import Bypassing
from ..db.drivers import DRIVERS
from ..db.manager import Transaction
from ..db.settings import tenant_of
from ..db.state import ConnectionState
from ..runtime import Runtime
from ..sql.parameters import encode
from ..utils.interrupts import reraise_interrupt
from .catalog import varying_tables

CLEAN_MYSQL_LEVELS = ("read committed", "repeatable read", "serializable")
_ensure_connection = BaseDatabaseWrapper.ensure_connection
# testing.reset() changes it, to hide shared entries from this process alone.
test_run = ""


def check_cacheable(runtime: Runtime, state: ConnectionState, table: str | None) -> None:
    """Raise Bypass unless the cache can stand in for a read of this table. It may ask the database."""
    connection = state.connection
    # In these states the database's answer is an error, which the cache must not hide.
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
        connection.close_if_health_check_failed()
        connection.ensure_connection()
    transaction, driver = state.transaction_for(), state.driver
    if not driver.is_supported:
        raise _unsupported(state)
    if driver.is_behind():
        raise Bypass(Reason.CONNECTION_STATE, "is in a pipeline, or has results that were not fetched")
    runtime.leases.check_cacheable(state)
    if transaction is not None:
        _check_transaction(runtime, state, transaction, table)
    elif state.isolation.may_read_dirty():
        raise Bypass(Reason.ISOLATION, "read uncommitted")


def check_storable_load(runtime: Runtime, state: ConnectionState, tables: tuple[str, ...]) -> None:
    """Raise Bypass unless what the connection now reads from these tables may be stored."""
    if state.manager.transaction is None and state.driver.has_old_snapshot():
        raise Bypass(Reason.CONNECTION_STATE, "has a half-read cursor, which holds a snapshot")
    if state.vendor != "sqlite" and not runtime.versions.sees_writes:  # That store has its own survey.
        what = "virtual column" if state.vendor == "mysql" else "row-security policy"
        session = state.manager.session
        state.connection.close_if_health_check_failed()
        state.connection.ensure_connection()
        if state.manager.session is not session:  # The key has the lost connection's settings.
            raise Bypass(Reason.CONNECTION_STATE, "was replaced after a failed health check")
        if (varying := varying_tables(runtime, state)) is None:
            raise Bypass(Reason.CONNECTION_STATE, f"cannot read which tables have a {what}")
        for table in varying.intersection(tables):
            raise Bypass(Reason.NONDETERMINISTIC, f"a {what} of {table}")


def context_of(runtime: Runtime, state: ConnectionState) -> tuple[Any, ...]:
    """Return what sets this connection's entries apart from those of others to the same database."""
    session = state.manager.session
    if not state.driver.is_supported:
        raise _unsupported(state)
    if session.unknown is not None:
        raise Bypass(Reason.CONNECTION_STATE, f"has set {session.unknown} to a value that is not known")
    if state.connection.execute_wrappers and state.is_set_up_lazily and runtime.config.vary is None:
        raise Bypass(Reason.CONNECTION_STATE, "is set up by an execute wrapper, which a hit would not run")
    context: tuple[Any, ...] = (session.digest + test_run,)
    if state.has_tenants:
        context += tenant_of(state.connection)
    if (vary := runtime.config.vary) is not None:
        with Bypassing(Reason.ALWAYS_FRESH, "VARY"):  # Its own queries would need it for their keys.
            context += (encode(vary(state.connection)),)
    return context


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


def _check_transaction(
    runtime: Runtime, state: ConnectionState, transaction: Transaction, table: str | None
) -> None:
    driver = state.driver
    if driver.is_aborted():
        raise Bypass(Reason.CONNECTION_STATE, "is in a broken transaction")
    if transaction.may_have_ended:
        if driver.has_surely_ended():
            state.end_unseen()
            return check_cacheable(runtime, state, table)
        raise Bypass(Reason.CONNECTION_STATE, "may have left its transaction by an implicit commit")
    if transaction.has_snapshot is not None:
        return
    level = state.isolation.of_transaction()
    # SERIALIZABLE must see each read to detect conflicts, and a dirty read may be rolled back.
    if level not in ("committed", "repeatable"):
        raise Bypass(Reason.ISOLATION, "read uncommitted" if level == "uncommitted" else level)
    if level == "repeatable":
        if transaction.clock is None and not runtime.versions.past_clock():
            runtime.versions.read(())  # A process's first look at Redis.
        state.note_query(transaction)
        driver.take_snapshot(table)
    transaction.was_open = driver.is_open()
    transaction.has_snapshot = level == "repeatable"
