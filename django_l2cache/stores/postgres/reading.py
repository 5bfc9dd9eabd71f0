"""
The functions by which a reader asks what has changed, and their answer.

Every hit calls them, so they do little: PostgreSQL sets up each expression anew in each transaction. A
release that needs other arguments or answers adds functions under new names.
"""

import json
from functools import lru_cache
from typing import NamedTuple

from .checksums import IS_RELATION, LOG_CHECKSUM, PLAIN_CHECKSUM, RELATION_CHECKSUM, RELATION_CHECKSUM_OF_0_2
from .log import FIXED_PATH, LOG, Function
from .position import Position, subtract
from .wire import identifier, literal

CATCH_UP, ANSWER, CATCH_UP_OF_0_2 = "l2cache_catch_up", "l2cache_answer", "l2cache_changes"
ARGUMENTS = "known_server text, since bigint, pending int8multirange, names name[]"
SERIALIZABLE = "serializable"  # At that level, reading the log could make writers fail.
MAX_ROWS = 5000  # A reader that has missed more only learns which tables they concern.
LOCK_TIMEOUT = "100ms"  # A read goes to its table rather than queue behind maintenance of the log.
_NAMED = f"FROM pg_class c WHERE c.relname = ANY (names) AND {IS_RELATION}"


class Row(NamedTuple):
    """A row of the log. With nothing but `relation`, it stands for any change to that table."""

    relation: str
    xid: int | None = None
    replaced: int | None = None
    columns: str | None = None
    keys: list[object] | None = None


class Answer(NamedTuple):
    token: str | None  # While the server's token is the same, nothing has been committed.
    server: str  # After a restart, a promotion or a restore, xids may repeat, and this differs.
    is_standby: bool
    is_exact: bool  # Whether the position is the connection's very snapshot.
    position: Position
    rows: list[Row]
    catalog_checksum: int  # The sum of the named relations' checksums.
    log_checksum: str
    written: list[str]  # The tables that the connection's own open transaction has written.
    stamp: str  # Differs after each of that transaction's writes.

    def may_tell_of_ddl(self) -> bool:
        return any(not row.relation for row in self.rows)


@lru_cache(maxsize=128)
def call(home: str, token: str, server: str, since: Position | None, names: str) -> str:
    """Return the SQL that gives '' if `token` still holds, and else SERIALIZABLE or the text of an answer."""
    start = "NULL,NULL"
    if since is not None:
        start = f"{since.xmax},'{{{','.join(f'[{span.start},{span.stop})' for span in since.pending)}}}'"
    return f"{identifier(home, CATCH_UP)}('{token}','{server}',{start},{names})"


def parse(text: str) -> Answer:
    token, logged, checksums, own_rows, stamp, running, log_checksum = json.loads(text)
    server, role, snapshot, *own = token.split()
    xmin, xmax, listed = snapshot.split(":")
    rows, written, is_standby = [Row(*row) for row in logged], own_rows or {}, role == "t"
    if is_standby:  # A transaction whose rows have come has ended, whatever range it lies in.
        spans = tuple(range(start, stop) for start, stop in running)
        pending = subtract(spans, (row.xid for row in rows if row.xid is not None))
    else:  # A snapshot does not list its own transaction.
        xids = sorted(map(int, [*filter(None, listed.split(",")), *own]))
        pending = tuple(range(xid, xid + 1) for xid in xids if xid < int(xmax))
    is_exact = not is_standby or xmin == xmax
    return Answer(
        token=token if is_exact and not own else None,
        server=f"{server} {role}",
        is_standby=is_standby,
        is_exact=is_exact,
        position=Position(int(xmax), pending),
        rows=rows + [Row(name) for name, hides in written.items() if hides],
        catalog_checksum=sum(checksums or ()),
        log_checksum=log_checksum,
        written=[*written],
        stamp=stamp or "",
    )


def functions(home: str, server_version: int) -> list[Function]:
    return [_answer(home), _catch_up(home, server_version), _catch_up_of_0_2(home)]


def _catch_up(home: str, server_version: int) -> Function:
    """This function has its caller's rights, and sets nothing: that would take as long as all the rest."""
    # A crash that the postmaster outlives shows only in the statistics.
    reset = "pg_catalog.timestamptz_send(pg_catalog.pg_stat_get_bgwriter_stat_reset_time())"
    reset = f"pg_catalog.encode({reset}, 'hex')"
    if server_version < 150000:  # The statistics are slow to read, so each session does it once.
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
        ELSE {identifier(home, ANSWER)}(token, known_server, since, pending, names) END;
END
"""
    return Function(CATCH_UP, f"known text, {ARGUMENTS}", "RETURNS text", body, is_public=True)


# A standby's snapshot lists no running transactions, so each new xid is asked about. A range whose ends still
# run is taken to run as a whole, which is safe: the rows of a pending transaction are asked for again.
_FIND_RUNNING = """
        xmin_now := split_part(split_part(token, ' ', 3), ':', 1);
        xmax_now := split_part(token, ':', 2);
        IF xmax_now - greatest(xmin_now, since) > 1000000 THEN
            RAISE 'A transaction on the primary is too old for django_l2cache to start from.';
        END IF;
        running := ARRAY(SELECT json_build_array(lower(span), upper(span)) FROM unnest((
            SELECT range_agg(part) FROM unnest(int8multirange(int8range(xmin_now, xmax_now))
                * (coalesce(pending, '{}') + int8multirange(int8range(since, NULL)))) AS span,
            LATERAL (SELECT current_setting('transaction_isolation') = 'repeatable read'
                OR pg_xact_status(lower(span)::text::xid8) = 'in progress'
                AND pg_xact_status((upper(span) - 1)::text::xid8) = 'in progress' OFFSET 0) AS ends (run),
            LATERAL (SELECT span WHERE run UNION ALL
                SELECT int8range(x, x + 1) FROM generate_series(lower(span), upper(span) - 1) AS x
                WHERE NOT run AND pg_xact_status(x::text::xid8) = 'in progress') AS parts (part)
        )) AS span);"""

_CALLER = "coalesce(nullif(current_setting('role'), 'none'), session_user)"
# The log names no schema, so the caller must be allowed to read every row of each table of that name.
_MAY_SEE_KEYS = """SELECT bool_and(has_table_privilege(caller, c.oid, 'SELECT')
                AND has_schema_privilege(caller, relnamespace, 'USAGE')
                AND (NOT relrowsecurity OR pg_has_role(caller, relowner, 'USAGE')))
            FROM pg_class c WHERE relname = relation::name AND relkind = 'r' AND relhastriggers"""


def _answer(home: str) -> Function:
    """The token's snapshot was taken first. Rows of later commits may come too, and then again next time."""
    log = identifier(home, LOG)
    # A restored dump may hold xids that are yet to be given out.
    end = "pg_snapshot_xmax(pg_current_snapshot())::text::bigint"
    unseen = f"""FROM unnest(pending + int8multirange(int8range(since, greatest(since, {end})))) AS span,
        LATERAL (SELECT * FROM {log} WHERE xid >= lower(span) AND xid < upper(span)
            AND xid IS DISTINCT FROM own OFFSET 0) AS unseen"""
    options = (
        # A policy on the log must raise an error, since no rows would mean that nothing has changed.
        f"RETURNS text SECURITY DEFINER {FIXED_PATH} SET row_security = off\n"
        # A plan made while the log was small must still be right when it is large.
        "SET enable_seqscan = off "
        f"SET plan_cache_mode = force_generic_plan SET jit = off SET lock_timeout = '{LOCK_TIMEOUT}'"
    )
    body = f"""
DECLARE
    caller name; own bigint; xmin_now bigint; xmax_now bigint;
    running json[]; logged json[]; written json; checksums bigint[]; answer text;
BEGIN
    IF NOT starts_with(token, known_server) THEN since := NULL; pending := NULL; END IF;
    IF strpos(token, ' t ') > 0 THEN{_FIND_RUNNING}
    ELSIF pg_current_xact_id_if_assigned() IS NOT NULL THEN
        own := pg_current_xact_id_if_assigned()::text;
        -- What a transaction has overwritten or deleted is hidden from it, and comes back with a rollback.
        SELECT json_object_agg(relation, hides) INTO written FROM (
            SELECT relation, bool_or((relation = '' AND keys IS NULL)
                OR replaced >= since OR pending @> replaced) AS hides
            FROM {log} WHERE xid = own GROUP BY relation) AS own_rows;
    END IF;
    IF isempty(pending) AND {_CALLER} = current_user THEN  -- The usual case needs less to be set up.
        logged := ARRAY(SELECT json_build_array(relation, xid, replaced, columns, keys) FROM {log}
            WHERE xid >= since AND xid < {end} AND xid IS DISTINCT FROM own LIMIT {MAX_ROWS});
    ELSE
        caller := {_CALLER};
        logged := ARRAY(SELECT json_build_array(relation, xid, replaced, columns, CASE
            WHEN keys IS NULL OR relation = '' OR caller = current_user OR ({_MAY_SEE_KEYS}) THEN keys END)
            {unseen} LIMIT {MAX_ROWS});
    END IF;
    IF cardinality(logged) = {MAX_ROWS} THEN
        logged := ARRAY(SELECT json_build_array(relation, NULL, NULL, NULL, NULL) {unseen} GROUP BY relation);
    END IF;
    IF names IS NOT NULL THEN
        checksums := ARRAY(SELECT {PLAIN_CHECKSUM} {_NAMED});
        IF array_position(checksums, NULL) > 0 THEN
            checksums := ARRAY(SELECT {RELATION_CHECKSUM} {_NAMED});
        END IF;
    END IF;
    answer := json_build_array(token, logged, checksums, written, current_setting('l2cache.written', true),
        running, (SELECT {LOG_CHECKSUM} FROM pg_class c WHERE c.oid = {literal(log)}::regclass));
    IF statement_timestamp() = transaction_timestamp() THEN RETURN answer; END IF;  -- In autocommit.
    -- Only a rollback frees the lock on the log, which the caller's transaction might else keep for hours.
    RAISE SQLSTATE 'L2END';
EXCEPTION WHEN SQLSTATE 'L2END' THEN RETURN answer;
END
"""
    return Function(ANSWER, f"token text, {ARGUMENTS}", options, body, is_public=True)


def _catch_up_of_0_2(home: str) -> Function:
    """Return the function that release 0.2 calls. It gives the same answer, in that release's form."""
    body = f"""
DECLARE
    answer text := {identifier(home, CATCH_UP)}(known, known_server, since, CASE WHEN since IS NOT NULL THEN
        coalesce((SELECT range_agg(int8range(x, x + 1)) FROM unnest(pending) AS x), '{{}}') END, NULL);
    parts json;
BEGIN
    IF answer IN ('', '{SERIALIZABLE}') THEN RETURN answer; END IF;
    parts := answer;
    RETURN json_build_array(parts -> 0, parts -> 1, ARRAY(SELECT {RELATION_CHECKSUM_OF_0_2} {_NAMED}),
        parts -> 3, parts -> 4, ARRAY(SELECT generate_series((span ->> 0)::bigint, (span ->> 1)::bigint - 1)
            FROM json_array_elements(nullif(parts ->> 5, 'null')::json) AS span));
END
"""
    arguments = "known text, known_server text, since bigint, pending bigint[], names name[]"
    options = f"RETURNS text {FIXED_PATH} SET plan_cache_mode = force_generic_plan SET jit = off"
    return Function(CATCH_UP_OF_0_2, arguments, options, body, is_public=True)
