"""
The objects that the store keeps in a database. Releases run side by side, so the log's format never changes.

The log has one row for each transaction and table, written in that transaction:

    relation  The table's name without its schema. '' stands for a call of invalidate() or clear(), or DDL.
    cell      xid % CELLS, or -xid for a spare row.
    xid       The transaction's 64-bit id.
    replaced  The xid of the row that this one has overwritten.
    columns   The key columns' names as a JSON array.
    keys      For each old and each new row, those columns modulo MODULUS. With relation '', slot numbers.
              NULL stands for all.

So each table has a ring of CELLS rows, and nothing needs pruning. A writer takes its cell only if its
snapshot shows that every other transaction with that cell has ended. It then cannot wait for a lock, and as
it reads no row it cannot cause a serialization failure. Otherwise it writes a spare row, which needs a
transaction that CELLS others have overtaken. The next writer of a spare row deletes the earlier ones.
"""

import json
from collections.abc import Mapping
from hashlib import blake2b
from typing import NamedTuple

from .. import slots
from .wire import identifier, literal

LOG, FIGURES = "django_l2cache_log", "django_l2cache_figures"
CELLS = 4096
MODULUS = len(slots.ROWS)  # Any role can read the log, and a whole UUID may be a secret.
MAX_KEYS = 400  # A row then stays under the size at which PostgreSQL would compress it.

WRITE, WHOLE_TABLE = "l2cache_log", "l2cache_table"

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
        return [
            f"CREATE OR REPLACE FUNCTION {name}{self.head}\n"
            f"LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $l2cache${self.body}$l2cache$",
            f"GRANT EXECUTE ON FUNCTION {name} TO PUBLIC",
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
    return [_write(home), _whole_table(home)]


def _write(home: str) -> Function:
    log = identifier(home, LOG)
    head = (
        "(_relation text DEFAULT '', _columns text DEFAULT NULL, _keys integer[] DEFAULT NULL)\n"
        "RETURNS text SECURITY DEFINER"
    )
    body = f"""
DECLARE
    own bigint := pg_current_xact_id()::text;
    place bigint := own % {CELLS};
BEGIN
    IF pg_trigger_depth() = 0 THEN  -- Each name has a ring, so a caller may not make names up.
        _relation := coalesce((SELECT relname FROM pg_class WHERE relname = _relation::name LIMIT 1), '');
    END IF;
    IF pg_snapshot_xmin(pg_current_snapshot())::text::bigint <= own - {CELLS} THEN
        IF pg_snapshot_xmax(pg_current_snapshot())::text::bigint <= own - {CELLS} OR EXISTS (
            SELECT FROM pg_snapshot_xip(pg_current_snapshot()) AS x WHERE x::text::bigint % {CELLS} = place
        ) THEN
            place := -own;
            IF current_setting('transaction_isolation') <> 'serializable' THEN
                BEGIN
                    DELETE FROM {log} WHERE relation = _relation AND cell IN (
                        SELECT cell FROM {log} WHERE relation = _relation AND cell < 0 AND cell <> place
                        FOR UPDATE SKIP LOCKED);
                    IF FOUND THEN _keys := NULL; END IF;  -- This row now stands for those.
                EXCEPTION WHEN serialization_failure THEN NULL;
                END;
            END IF;
        END IF;
    END IF;
    INSERT INTO {log} AS old_row VALUES (_relation, place, own, NULL, _columns, _keys)
    ON CONFLICT (relation, cell) DO UPDATE SET
        xid = own,
        replaced = CASE WHEN old_row.xid = own THEN old_row.replaced ELSE old_row.xid END,
        columns = _columns,
        keys = CASE WHEN old_row.xid <> own THEN _keys
            WHEN old_row.columns = _columns AND cardinality(old_row.keys) + cardinality(_keys) <= {MAX_KEYS}
            THEN old_row.keys || _keys END
    WHERE old_row.xid <> own OR old_row.keys IS NOT NULL;
    -- It tells this transaction's own reads that it has written again.
    RETURN set_config('l2cache.written', clock_timestamp()::text, true);
END
"""
    return Function(WRITE, head, body)


def _trigger_function(home: str, name: str, work: str, arguments: str) -> Function:
    """A write must go through even if the log has been dropped or moved, and readers then stop anyway."""
    body = f"""
DECLARE
    keys integer[];
    stamp text;
BEGIN{work}
    IF to_regclass({literal(identifier(home, LOG))}) IS NOT NULL THEN
        stamp := {identifier(home, WRITE)}({arguments});
    END IF;
    RETURN NULL;
END
"""
    name = name or f"l2cache_keys_{blake2b(body.encode(), digest_size=6).hexdigest()}"
    return Function(name, "() RETURNS trigger SECURITY DEFINER", body)


def _whole_table(home: str) -> Function:
    return _trigger_function(home, WHOLE_TABLE, "", "coalesce(TG_ARGV[0], TG_TABLE_NAME::text)")


def keys_function(home: str, is_uuid: Mapping[str, bool]) -> Function:
    """Return the trigger function for tables with these key columns. Its name follows from its text."""
    names = ", ".join(f"r.{identifier(column)}" for column in is_uuid)
    residues = ", ".join(_residue(f"r.{identifier(column)}", is_uuid[column]) for column in is_uuid)
    limit = MAX_KEYS // len(is_uuid) + 1
    both = f"(SELECT {names} FROM old_rows r UNION ALL SELECT {names} FROM new_rows r)"
    select = {
        source: f"keys := ARRAY(SELECT ARRAY[{residues}] FROM {source} r LIMIT {limit});"
        for source in ("new_rows", "old_rows", both)
    }
    # The block writes nothing, so its subtransaction takes no xid.
    work = f"""
    BEGIN
        IF TG_OP = 'INSERT' THEN {select["new_rows"]}
        ELSIF TG_OP = 'DELETE' THEN {select["old_rows"]}
        ELSE {select[both]}
        END IF;
    EXCEPTION WHEN OTHERS THEN keys := NULL;  -- A column has been renamed, dropped or given another type.
    END;
    IF cardinality(keys) = 0 THEN RETURN NULL;
    ELSIF cardinality(keys) > {MAX_KEYS} THEN keys := NULL;
    END IF;"""
    return _trigger_function(home, "", work, f"TG_TABLE_NAME::text, {literal(json.dumps([*is_uuid]))}, keys")


def _residue(column: str, is_uuid: bool) -> str:
    if not is_uuid:
        return f"({column}::int8 % {MODULUS})::int4"
    words = (
        f"('x' || substr(translate({column}::uuid::text, '-', ''), {8 * place + 1}, 8))::bit(32)::int8"
        f" * {pow(2, 32 * (3 - place), MODULUS)}"
        for place in range(4)
    )
    return f"(({' + '.join(words)}) % {MODULUS})::int4"
