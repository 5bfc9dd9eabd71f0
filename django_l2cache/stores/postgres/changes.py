"""
The function by which a reader asks what has changed, and its answer.

Every hit calls it, so it does little: PostgreSQL sets up each expression anew in each transaction. A release
that needs other arguments or answers adds a function under a new name.
"""

import json
from functools import lru_cache
from typing import Any, NamedTuple

from ...core.reasons import Bypass, Reason
from .log import FIXED_PATH, LOG, Function
from .position import Position
from .wire import identifier, literal

CHANGES, ROWS = "l2cache_changes", "l2cache_rows"
ARGUMENTS = "known_server text, since bigint, pending bigint[], names name[]"
SERIALIZABLE = "serializable"  # At that level, reading the log could make writers fail.
MAX_ROWS = 5000  # A reader that has missed more only learns which tables they concern.
MAX_PENDING = 20_000

# A relation's seal is a hash of the xmins of the catalog's rows about it, so DDL changes it.
_XMINS = """c.xmin, ARRAY(SELECT xmin FROM pg_catalog.pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
    ARRAY(SELECT xmin FROM pg_catalog.pg_trigger
        WHERE tgrelid = c.oid AND tgname > 'l2cache_' AND tgname < 'l2cache`' ORDER BY tgname)"""
_HAS_PARTS = "c.relhassubclass OR c.relhasrules OR c.relrowsecurity"
SEAL = f"""hashtextextended(concat({_XMINS}, (SELECT sum(xmin::text::int8) FROM (
    SELECT xmin FROM pg_catalog.pg_inherits WHERE inhparent = c.oid
    UNION ALL SELECT xmin FROM pg_catalog.pg_rewrite WHERE ev_class = c.oid
    UNION ALL SELECT xmin FROM pg_catalog.pg_policy WHERE polrelid = c.oid
) AS parts WHERE {_HAS_PARTS})), 0)"""
# The same for a plain table, at a fraction of the cost, and otherwise NULL.
_PLAIN_SEAL = f"CASE WHEN NOT ({_HAS_PARTS}) THEN hashtextextended(concat({_XMINS}), 0) END"
IS_RELATION = "c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'"

Row = tuple[str, int | None, int | None, str | None, Any]  # Relation, xid, replaced, columns and keys.


class Answer(NamedTuple):
    token: str | None  # While the server's is the same, nothing has been committed.
    server: str  # After a restart, a promotion or a restore, xids may repeat, and this differs.
    is_standby: bool
    is_exact: bool  # Whether the position is the connection's very snapshot.
    position: Position
    rows: list[Row]
    seal: int  # The sum of the named relations' seals.
    written: list[str]  # The tables that the connection's own open transaction has written.
    stamp: str  # Differs after each of its writes.

    def may_tell_of_ddl(self) -> bool:
        return any(not row[0] for row in self.rows)


@lru_cache(maxsize=128)
def call(home: str, token: str, server: str, since: Position | None, names: str) -> str:
    """Return the SQL that gives '' if `token` still holds, and else SERIALIZABLE or the text of an answer."""
    start = "NULL,NULL" if since is None else f"{since.xmax},'{{{','.join(map(str, since.pending))}}}'"
    return f"{identifier(home, CHANGES)}('{token}','{server}',{start},{names})"


def parse(text: str) -> Answer:
    token, rows, seals, own_rows, stamp, running = json.loads(text)
    server, role, snapshot, *own = token.split()
    xmin, xmax, listed = snapshot.split(":")
    # A snapshot does not list its own transaction, and on a standby it lists none.
    pending = frozenset(map(int, [*filter(None, listed.split(",")), *own, *(running or ())]))
    if len(pending) > MAX_PENDING:
        raise Bypass(Reason.SNAPSHOT)
    position = Position(int(xmax), frozenset(xid for xid in pending if xid < int(xmax)))
    is_exact, rows, written = role == "f" or xmin == xmax, rows or [], own_rows or {}
    rows += [(name, None, None, None, None) for name, hides in written.items() if hides]
    token, seal = token if is_exact and not own else None, sum(seals or ())
    return Answer(
        token, f"{server} {role}", role == "t", is_exact, position, rows, seal, [*written], stamp or ""
    )


def functions(home: str, server_version: int) -> list[Function]:
    return [_rows(home), _changes(home, server_version)]


def _changes(home: str, server_version: int) -> Function:
    """It has the caller's rights, and sets nothing: that would take as long as all the rest."""
    # A crash that the postmaster outlives shows only in the statistics.
    reset = "pg_catalog.timestamptz_send(pg_catalog.pg_stat_get_bgwriter_stat_reset_time())"
    reset = f"pg_catalog.encode({reset}, 'hex')"
    if server_version < 150000:  # They are slow to read, so each session does it once.
        reset = f"""coalesce(nullif(pg_catalog.current_setting('l2cache.started', true), ''),
            pg_catalog.set_config('l2cache.started', {reset}, false))"""
    body = f"""
DECLARE
    token text := pg_catalog.concat(
        pg_catalog.encode(pg_catalog.timestamptz_send(pg_catalog.pg_postmaster_start_time()), 'hex'),
        {reset},
        pg_catalog.pg_relation_filepath({literal(identifier(home, LOG))}), ' ',
        pg_catalog.pg_is_in_recovery(), ' ', pg_catalog.pg_current_snapshot(), ' ',
        pg_catalog.pg_current_xact_id_if_assigned());
BEGIN
    IF token = known THEN RETURN ''; END IF;
    RETURN CASE pg_catalog.current_setting('transaction_isolation')
        WHEN '{SERIALIZABLE}' THEN '{SERIALIZABLE}'
        ELSE {identifier(home, ROWS)}(token, known_server, since, pending, names) END;
END
"""
    return Function(CHANGES, f"(known text, {ARGUMENTS}) RETURNS text", body)


def _rows(home: str) -> Function:
    """The token's snapshot was taken first. Rows of later commits may come too, and then again next time."""
    log = identifier(home, LOG)
    # A restored dump may hold xids that are yet to be given out.
    recent = "xid >= since AND xid < pg_snapshot_xmax(pg_current_snapshot())::text::bigint"
    row = "json_build_array(relation, xid, replaced, columns, keys)"
    others = f"FROM {log} WHERE xid IS DISTINCT FROM own AND"
    named = f"FROM pg_class c WHERE c.relname = ANY (names) AND {IS_RELATION}"
    head = (
        f"(token text, {ARGUMENTS}) RETURNS text {FIXED_PATH}\n"
        # A plan made while the log was small must still be right when it is large.
        "SET enable_seqscan = off SET plan_cache_mode = force_generic_plan SET jit = off"
    )
    body = f"""
DECLARE
    own bigint;
    xmin_now bigint;
    xmax_now bigint;
    running bigint[];
    logged json[];
    written json;
    seals bigint[];
BEGIN
    IF NOT starts_with(token, known_server) THEN since := NULL; pending := NULL; END IF;
    IF strpos(token, ' t ') > 0 THEN
        xmin_now := split_part(split_part(token, ' ', 3), ':', 1);
        xmax_now := split_part(token, ':', 2);
        IF xmax_now - greatest(xmin_now, since) > 1000000 THEN
            RAISE 'A transaction on the primary is too old for django_l2cache to start from.';
        END IF;
        running := ARRAY(
            SELECT x FROM (
                SELECT unnest(pending)
                UNION ALL SELECT generate_series(greatest(xmin_now, since), xmax_now - 1)
            ) AS candidates (x) WHERE CASE WHEN x < xmin_now OR x >= xmax_now THEN false
                WHEN current_setting('transaction_isolation') = 'repeatable read' THEN true
                ELSE pg_xact_status(x::text::xid8) = 'in progress' END);
    ELSIF pg_current_xact_id_if_assigned() IS NOT NULL THEN
        own := pg_current_xact_id_if_assigned()::text;
        -- What a transaction has overwritten or deleted is hidden from it, and comes back with a rollback.
        SELECT json_object_agg(relation, hides) INTO written FROM (
            SELECT relation, bool_or((relation = '' AND keys IS NULL)
                OR replaced >= since OR replaced = ANY (pending)) AS hides
            FROM {log} WHERE xid = own GROUP BY relation) AS own_rows;
    END IF;
    IF pending = '{{}}' THEN
        logged := ARRAY(SELECT {row} {others} {recent} LIMIT {MAX_ROWS});
    ELSE
        logged := ARRAY(SELECT {row} {others} {recent}
            UNION ALL SELECT {row} {others} xid = ANY (pending) LIMIT {MAX_ROWS});
    END IF;
    IF cardinality(logged) = {MAX_ROWS} THEN
        logged := ARRAY(SELECT json_build_array(relation, NULL, NULL, NULL, NULL)
            {others} ({recent} OR xid = ANY (pending)) GROUP BY relation);
    END IF;
    IF names IS NOT NULL THEN
        seals := ARRAY(SELECT {_PLAIN_SEAL} {named});
        IF array_position(seals, NULL) > 0 THEN seals := ARRAY(SELECT {SEAL} {named}); END IF;
    END IF;
    RETURN json_build_array(token, logged, seals, written, current_setting('l2cache.written', true), running);
END
"""
    return Function(ROWS, head, body)
