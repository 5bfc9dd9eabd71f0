"""
The objects that the store keeps in a database. Releases run side by side, so the log's format never changes.

The log has one row for each transaction and table, written in that transaction:

    relation  The table's name without its schema. '' stands for a call of invalidate() or clear(), or DDL.
    cell      xid % CELLS, or -1, -2, ... for a spare cell.
    xid       The transaction's 64-bit id.
    replaced  The xid of the row that this one has overwritten.
    columns   The key columns' names as a JSON array.
    keys      For each old and each new row, those columns modulo MODULUS. With relation '', slot numbers.
              NULL stands for all.

So each table has a ring of CELLS rows, and nothing needs pruning. A writer takes its cell only if its
snapshot shows that every other transaction with that cell has ended. It then cannot wait for a lock, and as
it reads no row it cannot cause a serialization failure. Otherwise, which needs a transaction that CELLS
others have overtaken, it takes the first spare cell that is free. Only writers that overlap need
different ones, so the server's connections bound their number.
"""

import json
from collections.abc import Mapping
from hashlib import blake2b
from typing import NamedTuple

from ...core import slots
from .wire import identifier, literal

LOG, FIGURES = "django_l2cache_log", "django_l2cache_figures"
CELLS = 4096
MODULUS = len(slots.ROWS)  # Any role can read the log, and a whole UUID may be a secret.
MAX_KEYS = 400  # A row then stays under the size at which PostgreSQL would compress it.

INVALIDATE, WHOLE_TABLE = "l2cache_invalidate", "l2cache_table"
SPARE_LOCKS = int.from_bytes(b"l2cS")  # With a spare cell's number, the advisory lock of its writer.
FIXED_PATH = "SET search_path = pg_catalog, pg_temp"
TRIGGER = f"() RETURNS trigger SECURITY DEFINER {FIXED_PATH}"

# The schema of the log. One that a stranger has made off the search path does not count.
HOME = f"""(SELECT nspname::text FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace,
    LATERAL (SELECT pg_catalog.pg_get_userbyid(relowner) IN (session_user, current_user)) AS own (is_own)
    WHERE relname = '{LOG}' AND relkind = 'r' AND relpersistence = 'p'
    AND pg_catalog.has_schema_privilege(n.oid, 'USAGE')
    AND (is_own OR nspname = 'public' OR nspname = ANY (pg_catalog.current_schemas(false)))
    ORDER BY is_own DESC, c.oid LIMIT 1)"""


class Function(NamedTuple):
    name: str
    head: str
    body: str

    def statements(self, home: str) -> list[str]:
        name = identifier(home, self.name)
        # Each table has a ring, so whoever could put a trigger function on new tables could fill the log.
        right = "REVOKE ALL ON FUNCTION {} FROM" if self.head == TRIGGER else "GRANT ALL ON FUNCTION {} TO"
        return [
            f"CREATE OR REPLACE FUNCTION {name}{self.head}\n"
            f"LANGUAGE plpgsql AS $l2cache${self.body}$l2cache$",
            f"{right.format(name)} PUBLIC",
        ]


def table_statements(home: str) -> list[str]:
    log, figures = identifier(home, LOG), identifier(home, FIGURES)
    return [
        f"""CREATE TABLE IF NOT EXISTS {log} (
    relation text COLLATE "C", cell bigint, xid bigint NOT NULL, replaced bigint,
    columns text, keys integer[], PRIMARY KEY (relation, cell)
) WITH (vacuum_truncate = false)""",
        f"CREATE INDEX IF NOT EXISTS {LOG}_xid ON {log} (xid)",
        f"GRANT SELECT ON {log} TO PUBLIC",
        f"""CREATE TABLE IF NOT EXISTS {figures} (
    digest uuid PRIMARY KEY, project text NOT NULL, field text NOT NULL, number double precision NOT NULL
) WITH (fillfactor = 50)""",
    ]


def guard_statements(home: str) -> list[str]:
    """Whoever deletes from the log by hand may hide a change, so that counts as a change to everything."""
    log = identifier(home, LOG)
    return [
        f"CREATE OR REPLACE TRIGGER l2cache_guard AFTER DELETE OR TRUNCATE ON {log} FOR EACH STATEMENT\n"
        f"WHEN (pg_catalog.pg_trigger_depth() = 0) EXECUTE FUNCTION {identifier(home, WHOLE_TABLE)}('')",
        f"ALTER TABLE {log} ENABLE ALWAYS TRIGGER l2cache_guard",
    ]


def shared_functions(home: str) -> list[Function]:
    # Any role may call it, so it has one ring and its rows are of a bounded size.
    invalidate = Function(
        INVALIDATE,
        f"(slots integer[] DEFAULT NULL) RETURNS text SECURITY DEFINER {FIXED_PATH}",
        _body(home, "''", "''", f"\n    IF cardinality(slots) <= {MAX_KEYS} THEN _keys := slots; END IF;"),
    )
    return [invalidate, Function(WHOLE_TABLE, TRIGGER, _body(home, "coalesce(TG_ARGV[0], TG_TABLE_NAME)"))]


def _body(home: str, relation: str, columns: str = "NULL", finding_keys: str = "") -> str:
    """
    Return the body of a function that writes a row. It calls no other, which might be dropped without it.

    A write must go through even if the log has been dropped, moved or given away. Readers then stop.
    """
    log = identifier(home, LOG)
    upsert = f"""INSERT INTO {log} AS was VALUES ({relation}, place, own, NULL, {columns}, _keys)
    ON CONFLICT (relation, cell) DO UPDATE SET
        xid = own,
        replaced = CASE WHEN was.xid = own THEN was.replaced ELSE was.xid END,
        columns = {columns},
        keys = CASE WHEN was.xid <> own THEN _keys
            WHEN was.columns = {columns} AND cardinality(was.keys) + cardinality(_keys) <= {MAX_KEYS}
            THEN was.keys || _keys END
    WHERE was.xid <> own OR was.keys IS NOT NULL;"""
    return f"""
DECLARE
    _keys integer[];
    own bigint;
    place bigint;
    note text;
BEGIN{finding_keys}
    IF has_table_privilege(to_regclass({literal(log)}), 'INSERT') IS NOT TRUE THEN RETURN NULL; END IF;
    -- It tells this transaction's own reads that it has written again.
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
                        RETURN NULL;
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
    RETURN NULL;
END
"""


def keys_function(home: str, is_uuid: Mapping[str, bool]) -> Function:
    """Return the trigger function for tables with these key columns. Its name follows from its text."""
    names = ", ".join(f"r.{identifier(column)}" for column in is_uuid)
    residues = ", ".join(_residue(f"r.{identifier(column)}", is_uuid[column]) for column in is_uuid)
    limit = MAX_KEYS // len(is_uuid) + 1
    both = f"(SELECT {names} FROM old_rows r UNION ALL SELECT {names} FROM new_rows r)"
    select = {
        source: f"_keys := ARRAY(SELECT ARRAY[{residues}] FROM {source} r LIMIT {limit});"
        for source in ("new_rows", "old_rows", both)
    }
    # The block writes nothing, so its subtransaction takes no xid.
    work = f"""
    BEGIN
        IF TG_OP = 'INSERT' THEN {select["new_rows"]}
        ELSIF TG_OP = 'DELETE' THEN {select["old_rows"]}
        ELSE {select[both]}
        END IF;
    EXCEPTION WHEN OTHERS THEN _keys := NULL;  -- A column has been renamed, dropped or given another type.
    END;
    IF cardinality(_keys) = 0 THEN RETURN NULL;
    ELSIF cardinality(_keys) > {MAX_KEYS} THEN _keys := NULL;
    END IF;"""
    body = _body(home, "TG_TABLE_NAME", literal(json.dumps([*is_uuid])), work)
    return Function(f"l2cache_keys_{blake2b(body.encode(), digest_size=6).hexdigest()}", TRIGGER, body)


def _residue(column: str, is_uuid: bool) -> str:
    if not is_uuid:
        return f"({column}::int8 % {MODULUS})::int4"
    words = (
        f"('x' || substr(translate({column}::uuid::text, '-', ''), {8 * place + 1}, 8))::bit(32)::int8"
        f" * {pow(2, 32 * (3 - place), MODULUS)}"
        for place in range(4)
    )
    return f"(({' + '.join(words)}) % {MODULUS})::int4"
