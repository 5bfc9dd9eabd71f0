"""
The log, and the functions that write it. Releases run side by side, so the log's format never changes.

A row of the log tells of one transaction's writes to one table, and is written in that transaction:

    relation  The table's name without its schema. '' stands for a call of invalidate() or clear(), or DDL.
    cell      xid % CELLS, or -1, -2, ... for a spare cell. Each further row of a transaction adds PAGE.
    xid       The transaction's 64-bit id.
    replaced  The xid of the row that this one has overwritten.
    columns   The key columns' names as a JSON array.
    keys      For each old and each new row, those columns modulo MODULUS. With relation '', slot numbers.
              NULL stands for all.

So each table has a ring of cells, and nothing needs pruning. A writer takes its cell only if its snapshot
shows that every other transaction with that cell has ended. The writer then cannot wait for a lock, and as it
reads no row it cannot cause a serialization failure. A transaction that CELLS others have overtaken takes the
first spare cell that is free. Only writers that overlap need different spare cells, so the server's
connections bound their number.
"""

import json
from collections.abc import Mapping
from hashlib import blake2b
from typing import NamedTuple

from ...core import slots
from .wire import identifier, literal

LOG, FIGURES = "django_l2cache_log", "django_l2cache_figures"
CELLS = 4096
MODULUS = len(slots.ROWS)  # A whole UUID may be a secret.
MAX_KEYS = 400  # A row then stays under the size at which PostgreSQL would compress it.
# Adding keys to a row writes the whole row to the WAL again. So a row with this many is left alone, and the
# transaction goes on to another. When its last row is full as well, all of the table counts as changed.
FULL_ROW, ROWS_PER_CELL = 50, 8
PAGE = 1 << 32

WRITE, INVALIDATE, WHOLE_TABLE = "l2cache_write", "l2cache_invalidate", "l2cache_table"
WITH_KEYS, RESIDUE, SCREEN = "l2cache_keys_", "l2cache_residue", "l2cache_screen"
PROBING = "l2cache.probing"  # While this setting is on, a statement is logged even if it changes no row.
SPARE_LOCKS = int.from_bytes(b"l2cS")  # With a spare cell's number, the advisory lock of its writer.
# A transaction that could not write the log holds this lock, to warn a process that starts before its end.
NOTE_MISSED_WRITE = f"pg_try_advisory_xact_lock_shared({SPARE_LOCKS}, 0)"
FIXED_PATH = "SET search_path = pg_catalog, pg_temp"
TRIGGER = f"RETURNS trigger SECURITY DEFINER {FIXED_PATH}"


class Function(NamedTuple):
    name: str
    arguments: str
    options: str
    body: str
    is_public: bool  # Each table has a ring, so whoever could log for new tables could fill the log.

    def signature(self, home: str) -> str:
        return f"{identifier(home, self.name)}({self.arguments.partition(' DEFAULT ')[0]})"

    def definition(self, home: str) -> str:
        return (
            f"CREATE OR REPLACE FUNCTION {identifier(home, self.name)}({self.arguments})\n{self.options}\n"
            f"LANGUAGE plpgsql AS $l2cache${self.body}$l2cache$"
        )


def select_home(log_schema: str | None) -> str:
    """Return SQL for the schema of the log. A log that a stranger has made off the path does not count."""
    usual = "is_own OR nspname = 'public' OR nspname = ANY (pg_catalog.current_schemas(false))"
    return f"""(SELECT nspname::text FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace,
    LATERAL (SELECT pg_catalog.pg_get_userbyid(relowner) IN (session_user, current_user)) AS own (is_own)
    WHERE relname = '{LOG}' AND relkind = 'r' AND relpersistence = 'p'
    AND pg_catalog.has_schema_privilege(n.oid, 'USAGE')
    AND ({usual if log_schema is None else f"nspname = {literal(log_schema)}"})
    ORDER BY is_own DESC, c.oid LIMIT 1)"""


def create_tables(home: str) -> list[str]:
    log, figures = identifier(home, LOG), identifier(home, FIGURES)
    return [
        f"""CREATE TABLE IF NOT EXISTS {log} (
    relation text COLLATE "C", cell bigint, xid bigint NOT NULL, replaced bigint,
    columns text, keys integer[], PRIMARY KEY (relation, cell)
) WITH (vacuum_truncate = false)""",
        f"CREATE INDEX IF NOT EXISTS {LOG}_xid ON {log} (xid)",
        f"""CREATE TABLE IF NOT EXISTS {figures} (
    digest uuid PRIMARY KEY, project text NOT NULL, field text NOT NULL, number double precision NOT NULL
) WITH (fillfactor = 50)""",
    ]


def create_guards(home: str) -> list[str]:
    """Whoever deletes from the log by hand may hide a change, so that counts as a change to everything."""
    log, figures = identifier(home, LOG), identifier(home, FIGURES)
    by_hand = "WHEN (pg_catalog.pg_trigger_depth() = 0)"
    screen = f"EXECUTE FUNCTION {identifier(home, SCREEN)}()"
    return [
        f"CREATE OR REPLACE TRIGGER l2cache_guard AFTER DELETE OR TRUNCATE ON {log} FOR EACH STATEMENT\n"
        f"{by_hand} EXECUTE FUNCTION {identifier(home, WHOLE_TABLE)}('')",
        f"CREATE OR REPLACE TRIGGER {SCREEN} BEFORE INSERT OR UPDATE ON {log} FOR EACH ROW\n"
        f"{by_hand} {screen}",
        f"ALTER TABLE {log} ENABLE ALWAYS TRIGGER l2cache_guard, ENABLE ALWAYS TRIGGER {SCREEN}",
        f"CREATE OR REPLACE TRIGGER {SCREEN} BEFORE INSERT OR UPDATE ON {figures} FOR EACH ROW {screen}",
        f"ALTER TABLE {figures} ENABLE REPLICA TRIGGER {SCREEN}",
    ]


def shared_functions(home: str) -> list[Function]:
    whole_table = f"BEGIN{_call_writer(home, 'coalesce(TG_ARGV[0], TG_TABLE_NAME)::text, NULL, NULL')}END"
    return [
        writer(home),
        invalidator(home),
        Function(WHOLE_TABLE, "", TRIGGER, f"\nDECLARE _done boolean;\n{whole_table}\n", is_public=False),
        _residue(),
        _screen(),
    ]


def invalidator(home: str) -> Function:
    """Any role may call this function, so it has one ring, and its rows are of a bounded size."""
    call = _call_writer(home, "''::text, ''::text, nullif(slots, '{}')", returning="NULL")
    options = f"RETURNS text SECURITY DEFINER {FIXED_PATH}"
    body = f"\nDECLARE _done boolean;\nBEGIN{call}END\n"
    return Function(INVALIDATE, "slots integer[] DEFAULT NULL", options, body, is_public=True)


def keys_function(home: str, is_uuid: Mapping[str, bool]) -> Function:
    """Return the trigger function for tables with these key columns. Its name follows from its text."""
    names = ", ".join(f"r.{identifier(column)}" for column in is_uuid)
    residues = ", ".join(
        f"{identifier(home, RESIDUE)}(r.{identifier(column)})"
        if is_uuid[column]
        else f"(r.{identifier(column)}::int8 % {MODULUS})::int4"
        for column in is_uuid
    )

    def find_keys(rows: str) -> str:
        return f"_keys := ARRAY(SELECT ARRAY[{residues}] FROM {rows} r LIMIT {MAX_KEYS // len(is_uuid) + 1});"

    # The inner block writes nothing, so its subtransaction takes no xid.
    body = f"""
DECLARE _keys integer[]; _done boolean;
BEGIN
    BEGIN
        IF TG_OP = 'UPDATE' THEN
            {find_keys(f"(SELECT {names} FROM old_rows r UNION ALL SELECT {names} FROM new_rows r OFFSET 0)")}
        ELSIF TG_OP = 'INSERT' THEN {find_keys("new_rows")}
        ELSE {find_keys("old_rows")}
        END IF;
    EXCEPTION WHEN OTHERS THEN NULL;  -- A column has been renamed, dropped or given another type.
    END;{_call_writer(home, f"TG_TABLE_NAME::text, {literal(json.dumps([*is_uuid]))}::text, _keys")}END
"""
    name = WITH_KEYS + blake2b(body.encode(), digest_size=6).hexdigest()
    return Function(name, "", TRIGGER, body, is_public=False)


def _residue() -> Function:
    """Return the function that shortens a UUID. Written out in each trigger, that would take much memory."""
    words = (
        f"('x' || encode(substr(uuid_send(key), {4 * place + 1}, 4), 'hex'))::bit(32)::int8"
        f" * {pow(2, 32 * (3 - place), MODULUS)}"
        for place in range(4)
    )
    body = f"BEGIN RETURN ({' + '.join(words)}) % {MODULUS}; END"
    return Function(RESIDUE, "key uuid", "RETURNS integer", body, is_public=False)


def _call_writer(home: str, arguments: str, returning: str = "NEW") -> str:
    """
    Return the end of a trigger function. PostgreSQL compiles that function anew for each trigger in each
    connection, and keeps a plan for each expression in it, so all that can be is left to the one writer.

    A write must go through even if the writer has been dropped or put out of reach. Readers then stop.
    """
    signature = literal(f"{identifier(home, WRITE)}(text, text, int4[])")
    return f"""
    IF (CASE WHEN has_schema_privilege(to_regnamespace({literal(identifier(home))}), 'USAGE')
        THEN has_function_privilege(to_regprocedure({signature}), 'EXECUTE') END)
    THEN _done := {identifier(home, WRITE)}({arguments});
    ELSE _done := {NOTE_MISSED_WRITE};
    END IF;
    RETURN {returning};
"""


def writer(home: str) -> Function:
    """Return the function that writes a row. It runs with the rights and the search path of its caller."""
    log = identifier(home, LOG)
    upsert = f"""INSERT INTO {log} AS was VALUES (_relation, place + page, own, NULL, _columns, _keys)
    ON CONFLICT (relation, cell) DO UPDATE SET
        xid = own,
        replaced = CASE WHEN was.xid = own THEN was.replaced ELSE was.xid END,
        columns = _columns,
        keys = CASE WHEN was.xid <> own THEN _keys
            WHEN was.columns = _columns AND cardinality(was.keys) < {FULL_ROW}
                AND cardinality(was.keys) + cardinality(_keys) <= {MAX_KEYS}
            THEN was.keys || _keys END
    WHERE was.xid <> own OR was.keys IS NOT NULL;"""
    body = f"""
DECLARE
    log regclass := to_regclass({literal(log)});
    own bigint;
    place bigint;
    page bigint := 0;
    note text;
BEGIN
    IF cardinality(_keys) = 0 AND current_setting('{PROBING}', true) IS DISTINCT FROM 'on'
    THEN RETURN false;
    ELSIF (has_table_privilege(log, 'SELECT') AND has_table_privilege(log, 'INSERT')
        AND has_table_privilege(log, 'UPDATE') AND NOT row_security_active(log)) IS NOT TRUE
    THEN RETURN {NOTE_MISSED_WRITE};
    ELSIF cardinality(_keys) <= {MAX_KEYS} THEN
        page := greatest(nullif(current_setting('l2cache.keys', true), '')::bigint, 0);
        note := set_config('l2cache.keys', (page + cardinality(_keys))::text, true);
        page := least(page / {FULL_ROW}, {ROWS_PER_CELL - 1}) * {PAGE};
    ELSE _keys := NULL;
    END IF;
    -- This setting tells the transaction's own reads that it has written again.
    note := set_config('l2cache.written', clock_timestamp()::text, true);
    own := pg_current_xact_id()::text;
    place := own % {CELLS};
    IF pg_snapshot_xmin(pg_current_snapshot())::text::bigint <= own - {CELLS} THEN
        IF pg_snapshot_xmax(pg_current_snapshot())::text::bigint <= own - {CELLS} OR EXISTS (
            SELECT FROM pg_snapshot_xip(pg_current_snapshot()) AS x WHERE x::text::bigint % {CELLS} = place
        ) THEN
            place := -1;
            LOOP
                BEGIN
                    IF pg_try_advisory_xact_lock({SPARE_LOCKS}, place::integer) THEN
                        {upsert}
                        RETURN true;
                    END IF;
                EXCEPTION WHEN serialization_failure THEN  -- The cell has been written since the snapshot.
                    GET STACKED DIAGNOSTICS note = PG_EXCEPTION_HINT;
                    IF note <> '' THEN RAISE; END IF;  -- Or the transaction was bound to fail anyway.
                END;
                place := place - 1;
            END LOOP;
        END IF;
    END IF;
    {upsert}
    RETURN true;
END
"""
    return Function(WRITE, "_relation text, _columns text, _keys integer[]", "RETURNS boolean", body, False)


def _screen() -> Function:
    """
    Return the trigger function that discards what a restore or a subscription brings from another database.

    Such rows mean nothing here, and would collide with those that the same restore makes the triggers write.
    """
    body = f"""
BEGIN
    IF TG_TABLE_NAME = '{FIGURES}' THEN
        IF current_setting('session_replication_role') = 'replica' THEN RETURN NULL; END IF;
    ELSIF NEW.xid <> pg_current_xact_id()::text::bigint
        OR NEW.relation <> '' AND NEW.cell % {PAGE} = NEW.xid % {CELLS}  -- The xids are equal by chance.
    THEN RETURN NULL;
    END IF;
    RETURN NEW;
END
"""
    return Function(SCREEN, "", f"RETURNS trigger {FIXED_PATH}", body, is_public=False)
