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
MAX_ROWS = 5000  # A reader that has missed more only learns which tables they concern.

# A release that needs other arguments or answers adds a function under a new name.
WRITE, CHANGES, WHOLE_TABLE = "l2cache_log", "l2cache_changes", "l2cache_table"

# Changes with the catalog's rows about the relation `c`: its triggers, partitions, rules and policies.
SEAL = """c.xmin::text::int8
    + coalesce((SELECT sum(xmin::text::int8) FROM pg_catalog.pg_trigger
                WHERE tgrelid = c.oid AND tgname > 'l2cache_' AND tgname < 'l2cache`'), 0)
    + CASE WHEN c.relhassubclass OR c.relhasrules OR c.relrowsecurity THEN coalesce((
        SELECT sum(xmin::text::int8) FROM (
            SELECT xmin FROM pg_catalog.pg_inherits WHERE inhparent = c.oid
            UNION ALL SELECT xmin FROM pg_catalog.pg_rewrite WHERE ev_class = c.oid
            UNION ALL SELECT xmin FROM pg_catalog.pg_policy WHERE polrelid = c.oid
        ) AS parts), 0) ELSE 0 END"""
IS_RELATION = "c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'"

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
    return [_write(home), _whole_table(home), _changes(home)]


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


def _changes(home: str) -> Function:
    """
    It answers '' if the server and its snapshot are as `known` says, and else with feed.Answer as JSON.

    The snapshot is taken first. Rows of later commits may come too, and then come again the next time.
    """
    log = identifier(home, LOG)
    unseen = f"""(
            SELECT * FROM {log} WHERE xid >= since
            AND xid < pg_snapshot_xmax(pg_current_snapshot())::text::bigint
            UNION ALL SELECT * FROM {log} WHERE xid = ANY (pending)
        ) AS unseen WHERE xid IS DISTINCT FROM own"""
    head = (
        "(known text, known_server text, since bigint, pending bigint[], names name[])\n"
        # A plan made while the log was small must still be right when it is large.
        "RETURNS text SET enable_seqscan = off SET plan_cache_mode = force_generic_plan SET jit = off"
    )
    body = f"""
DECLARE
    snapshot pg_snapshot := pg_current_snapshot();
    own bigint := pg_current_xact_id_if_assigned()::text;
    is_standby boolean := pg_is_in_recovery();
    -- After a restart, a promotion or a restore, xids may repeat. A crash that the postmaster outlives shows
    -- only in the statistics, which are slow to read before PostgreSQL 15.
    server text := md5(timestamptz_send(pg_postmaster_start_time()) || boolsend(is_standby)
        || pg_relation_filepath({literal(log)})::bytea
        || CASE WHEN current_setting('server_version_num')::int >= 150000
            THEN coalesce(timestamptz_send(pg_stat_get_bgwriter_stat_reset_time()), '')
            ELSE coalesce(nullif(current_setting('l2cache.started', true), ''), set_config('l2cache.started',
                date_part('epoch', pg_stat_get_bgwriter_stat_reset_time())::text, false))::bytea END);
    -- A snapshot does not list its own transaction, and on a standby it lists none.
    is_exact boolean := NOT is_standby OR pg_snapshot_xmin(snapshot) = pg_snapshot_xmax(snapshot);
    token text := CASE WHEN is_exact AND own IS NULL THEN md5(server || snapshot::text) END;
    xmin_now bigint;
    xmax_now bigint;
    running bigint[];
    logged json;
    written json;
    seal numeric := 0;
BEGIN
    IF token = known THEN RETURN ''; END IF;
    xmin_now := pg_snapshot_xmin(snapshot)::text;
    xmax_now := pg_snapshot_xmax(snapshot)::text;
    IF server <> known_server THEN since := NULL; pending := NULL; END IF;
    IF is_exact THEN
        running := string_to_array(split_part(snapshot::text, ':', 3), ',');
        IF own < xmax_now THEN running := running || own; END IF;
    ELSIF xmax_now - greatest(xmin_now, since) > 1000000 THEN
        RAISE 'A transaction on the primary is too old for django_l2cache to start from.';
    ELSE
        running := ARRAY(
            SELECT x FROM (
                SELECT unnest(pending)
                UNION ALL SELECT generate_series(greatest(xmin_now, since), xmax_now - 1)
            ) AS candidates (x) WHERE CASE WHEN x < xmin_now OR x >= xmax_now THEN false
                WHEN current_setting('transaction_isolation') = 'repeatable read' THEN true
                ELSE pg_xact_status(x::text::xid8) = 'in progress' END);
    END IF;
    IF since IS NOT NULL THEN
        SELECT json_agg(json_build_array(relation, xid, replaced, columns, keys)) INTO logged
        FROM (SELECT * FROM {unseen} LIMIT {MAX_ROWS}) AS some_rows;
        IF json_array_length(logged) = {MAX_ROWS} THEN
            SELECT json_agg(json_build_array(relation, NULL, NULL, NULL, NULL)) INTO logged
            FROM (SELECT DISTINCT relation FROM {unseen}) AS relations;
        END IF;
    END IF;
    IF own IS NOT NULL THEN
        SELECT json_agg(relation) INTO written FROM {log} WHERE xid = own;
    END IF;
    IF cardinality(names) > 0 THEN
        SELECT coalesce(sum({SEAL}), 0) INTO seal
        FROM pg_class c WHERE c.relname = ANY (names) AND {IS_RELATION};
    END IF;
    RETURN json_build_array(token, server, is_standby, is_exact, xmax_now, running, logged, seal, written,
        current_setting('l2cache.written', true));
END
"""
    return Function(CHANGES, head, body)
