"""Keeps what is known of each database's schema up to date, and tells what in it costs hits."""

import logging
from collections.abc import Iterator

from django.db import Error, connections
from django.db.backends.base.base import BaseDatabaseWrapper

from ..core.reasons import Notice
from ..core.versions import MARKED, Versions
from ..db import catalog_rows
from ..db.schema import Schema, SchemaReading
from ..db.state import ConnectionState, OwnSchema, connection_state
from ..runtime import Runtime
from ..sql.assignments import DATABASE
from ..stores.base import StoreError
from ..utils.clock import monotonic
from ..utils.interrupts import reraise_interrupt, suppress_faults

logger = logging.getLogger("django_l2cache")

# Seconds for which a reading is trusted: less if it failed, or if other hosts' DDL would go unnoticed.
LIFETIME, SHORT_LIFETIME = 60, 10
NOT_ASKED, UNAVAILABLE = Versions(0, 0), Versions(MARKED, 0)


def current_schema(runtime: Runtime, state: ConnectionState, versions: Versions) -> Schema | None:
    """
    Return None if the catalog cannot be trusted: a write then counts for its whole database.

    `versions` is what schema_versions() has just returned.
    """
    shared = _current(runtime, state, catalog_rows.READERS.get(state.vendor), versions)
    if shared is None or state.vendor != "sqlite":
        return shared
    if state.own_schema is None or state.own_schema.shared is not shared:
        try:
            more = catalog_rows.temporary_triggers(state.driver)
        except Error as error:
            reraise_interrupt(error)
            return None
        own = Schema(runtime.config, runtime.tables, "sqlite", shared.rows + more) if more else shared
        state.own_schema = OwnSchema(shared, own)
    return state.own_schema.with_own_triggers


def varying_tables(runtime: Runtime, state: ConnectionState) -> set[str] | None:
    """Return the tables whose rows change without a write, or None if they are not known."""
    schema = _current(
        runtime, state, catalog_rows.READERS_OF_VARYING[state.vendor], schema_versions(runtime, state)
    )
    return None if schema is None else schema.tables_with["varying"]


def immutable_functions(runtime: Runtime, state: ConnectionState) -> set[str]:
    """Return the names of PostgreSQL's own immutable functions, or none if the catalog cannot be read."""
    schema = _current(runtime, state, catalog_rows.immutable_functions, schema_versions(runtime, state))
    return set() if schema is None else schema.immutable_functions


def own_functions(runtime: Runtime, state: ConnectionState) -> set[str] | None:
    """Return the names of the project's functions on PostgreSQL, or None if they are not known."""
    schema = _current(runtime, state, catalog_rows.own_functions, schema_versions(runtime, state))
    return None if schema is None else schema.own_functions


def schema_versions(runtime: Runtime, state: ConnectionState) -> Versions:
    """Return the version that DDL changes, unless the store is too far away to ask for each write."""
    if runtime.store is None or not runtime.store.is_local:
        return NOT_ASKED
    return _versions_of(runtime, state.identity(runtime.config).schema_slot)


def _versions_of(runtime: Runtime, slot: int) -> Versions:
    try:
        return runtime.version_store.read((slot,))
    except StoreError as error:
        reraise_interrupt(error)
        return UNAVAILABLE


def _current(
    runtime: Runtime, state: ConnectionState, read: catalog_rows.Reader | None, versions: Versions
) -> Schema | None:
    identity, driver, transaction = state.identity(runtime.config), state.driver, state.manager.transaction
    slot = identity.schema_slot
    if read is None or not driver.is_supported or DATABASE in state.manager.session.lasting:
        return None
    if transaction is not None and slot in transaction.flush_on_commit.slots:
        # After DDL the transaction has its own catalog. Only some of it is cheap enough to read each time.
        is_cheap = read in (catalog_rows.policy_calls, catalog_rows.own_functions)
        return _read(runtime, state, read) if is_cheap else None
    if versions is UNAVAILABLE:
        return None
    key = (identity.entry_name, read)
    reading = runtime.catalogs.get(key)
    if reading and versions.unchanged_since(reading.read_at) and monotonic() < reading.expires:
        return reading.schema
    if driver.is_busy() or driver.is_aborted():
        return None
    clock = versions.now
    if transaction is not None and transaction.has_snapshot is not False:
        clock = min(clock, transaction.clock or 0)
        # A snapshot hides later triggers from the catalog, but they fire all the same.
        is_frozen = state.vendor == "postgresql" and state.isolation.of_transaction() != "committed"
        if is_frozen and _versions_of(runtime, slot).last_change > (transaction.clock or 0):
            return None
    schema = _read(runtime, state, read)
    lifetime = LIFETIME if schema and runtime.version_store.is_local else SHORT_LIFETIME
    runtime.catalogs[key] = SchemaReading(schema, clock, monotonic() + lifetime)
    return schema


def _read(runtime: Runtime, state: ConnectionState, read: catalog_rows.Reader) -> Schema | None:
    driver = state.driver
    try:
        return Schema(runtime.config, runtime.tables, state.vendor, read(driver))
    except Exception as error:
        reraise_interrupt(error)
        if isinstance(error, Error) and (driver.is_aborted() or not driver.is_outcome_known(error)):
            raise  # The connection is lost, and the statement would only report that it is closed.
        logger.info("The catalog cannot be read, so a write invalidates its whole database: %s", error)
        return None


def notices(runtime: Runtime) -> list[Notice]:
    """Say which triggers, and which catalogs that cannot be read, cost hits. It may ask the databases."""
    found: list[Notice] = []
    if runtime.store is not None and not runtime.store.sees_writes:
        for connection in connections.all():
            if connection.alias not in runtime.config.replicas and connection.vendor in catalog_rows.READERS:
                with suppress_faults(Exception):  # A database that is down costs no hits.
                    found += notices_of(connection.alias, inspect(runtime, connection))
    return found


def inspect(runtime: Runtime, connection: BaseDatabaseWrapper) -> Schema | Error:
    """Read the catalog now. Return the error if it is refused."""
    connection.ensure_connection()
    state = connection_state(connection)
    if (transaction := state.transaction_for()) is not None:
        state.note_query(transaction)
    try:
        return Schema(
            runtime.config, runtime.tables, state.vendor, catalog_rows.READERS[state.vendor](state.driver)
        )
    except Error as error:
        reraise_interrupt(error)
        return error


def notices_of(alias: str, schema: Schema | Error) -> Iterator[Notice]:
    cost = "invalidates the whole database"
    if isinstance(schema, Error):
        text = f"The catalog of {alias!r} cannot be read, so each write {cost}: {schema}"
        yield Notice("unreadable_catalog", text, "Let the account read the system tables.")
        return
    if not schema.is_complete:
        text = f"The account of {alias!r} may not see all triggers and foreign keys, so each write {cost}."
        yield Notice("unreadable_catalog", text, "Grant it the TRIGGER privilege on the whole database.")
    remedy = (
        "In DEPENDS_ON, list that table's model under each model that this changes, "
        "or under itself if it changes no other."
    )
    unknown = [
        f"The {action.name} on {table} in {alias!r} is not fully understood, so a write to that table {cost}."
        for table, action in schema.actions()
        if action.name not in ("view", "foreign server", "rule _RETURN")  # Most are never written.
        and schema.reach_of_action(action, table).is_unknown
    ]
    yield from (Notice("unknown_trigger", text, remedy) for text in dict.fromkeys(unknown))
