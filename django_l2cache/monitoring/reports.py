"""
Figures as a flat map, so that processes can add theirs to one shared copy. Its fields are:

    total, namespace, measure               bypass, namespace, reason
    table, namespace, table                 uncached, namespace, reason, detail, model
    query, namespace, model, sql, measure   minute, namespace, minute, measure
    seen, process                           held, process, cache, measure
    read, namespace, model, table           model, namespace, model, measure
    sampled, namespace, table, measure      joins, namespace, table, other table
    too large, namespace, model, limit      full, cache, option, limit
    unstored, namespace, reason

A sampled table that is not cached has an empty namespace, so its figures start again when it is added.
Likewise, a limit is part of its field, so that the advice to raise it ends once it has been raised.
"""

import re
from collections import defaultdict

from ..core.reasons import Reason
from ..runtime import Runtime
from ..runtime.counters import PAGES, READS_PER_SECOND_SAVED
from ..runtime.sampling import MEASURES
from ..stores.counts import Counts, Field

# Times on the store's clock: when counting began, and when someone last reset or cleared.
SINCE, RESET, CLEARED = ("since",), ("reset",), ("cleared",)

MINUTES = 60
GONE_AFTER = 60
KEPT_PER_NAMESPACE = 50
MAX_SQL_LENGTH = 800
NEARLY_FULL = 0.75

LONG_COLUMN_LIST = re.compile(r"^(SELECT .{1,60}?), .{40,}?(?= FROM )", re.DOTALL)
LONG_GROUPING = re.compile(r'( GROUP BY [\w"`.]+)(?:, [\w"`.]+){3,}+')
ALTERNATIVES = re.compile(r'(?<=[( ])([\w"`.]++ = %s)(?: OR \1)+')
PLACEHOLDERS = re.compile(r" IN \((?:%s(?:, %s)*|\(%s\)(?:, \(%s\))*)\)")


def counted(runtime: Runtime) -> Counts:
    """Return what this process has counted. Other threads go on counting, hence the copies."""
    counts: Counts = {}
    for name, namespace in runtime.namespaces.items():
        counters = namespace.counters
        for measure in ("hits", "local_hits", "misses", "invalidations", "seconds_saved"):
            counts["total", name, measure] = getattr(counters, measure)
        for reason, count in dict(counters.bypasses).items():
            counts["bypass", name, reason] = count
        for reason, count in dict(counters.unstored).items():
            counts["unstored", name, reason] = count
        for table, count in dict(counters.invalidated_by).items():
            counts["table", name, table] = count
        for model, tables in dict(counters.tables_read).items():
            counts |= {("read", name, model, table): 1 for table in list(tables)}
        for (reason, detail, model), count in dict(counters.uncached).items():
            counts["uncached", name, reason, detail, model] = count
            if reason == Reason.LARGE_RESULT:
                counts["too large", name, model, str(namespace.cache.max_entry_bytes)] = count
        for measure in ("hits", "misses", "seconds_saved"):
            for sql, query in dict(counters.queries).items():
                counts["query", name, query.model, sql, measure] = getattr(query.own, measure)
            for model, of_model in dict(counters.models).items():
                counts["model", name, model, measure] = getattr(of_model, measure)
    for name, cache in runtime.caches.items():
        counts["total", name, "evictions"] = cache.bounds.evictions
        bounds, options = cache.bounds, cache.options
        limits = (("SIZE", bounds.size(), options.size), ("MAX_BYTES", bounds.bytes, options.max_bytes))
        for option, used, limit in limits:
            if bounds.evictions and used >= limit * NEARLY_FULL:
                counts["full", name, option, str(limit)] = 1
    for table, use in dict(runtime.sampler.tables).items():
        name = namespace_of_table(runtime, table)
        for measure in MEASURES:
            counts["sampled", name, table, measure] = getattr(use, measure)
        counts |= {("joins", name, table, other): count for other, count in dict(use.joins).items()}
    return counts


def namespace_of_table(runtime: Runtime, table: str) -> str:
    return min(runtime.tables.namespaces.get(table, ()), default="")


def held(runtime: Runtime, process: str) -> Counts:
    """Return what this process's caches hold."""
    counts: Counts = {}
    for name, cache in runtime.caches.items():
        counts["held", process, name, "size"] = cache.bounds.size()
        counts["held", process, name, "bytes"] = cache.bounds.bytes
    return counts


def growth(before: Counts, after: Counts, now: float) -> Counts:
    """Return what to add to the shared figures, given two results of counted()."""
    added: Counts = defaultdict(float)
    for field, count in after.items():
        old = before.get(field, 0)
        # A lower count has started again from zero.
        if not (amount := count - old if count >= old else count):
            continue
        match field:
            case ("query", name, model, sql, measure):
                field = ("query", name, model, abridged(sql), measure)
            case ("total", name, "hits" | "local_hits" | "misses" as measure):
                added["minute", name, str(int(now // 60)), measure.removeprefix("local_")] += amount
        added[field] += amount
    return added


def abridged(sql: str) -> str:
    """Leave out what tells a reader little: most columns, and the length of IN lists."""
    sql = LONG_GROUPING.sub(r"\1, …", LONG_COLUMN_LIST.sub(r"\1, …", sql))
    sql = PLACEHOLDERS.sub(" IN (…)", ALTERNATIVES.sub(r"\1 OR …", sql))
    if len(sql) > MAX_SQL_LENGTH:
        sql = f"{sql[: MAX_SQL_LENGTH // 2]} … {sql[-MAX_SQL_LENGTH // 2 :]}"
    return sql.encode(errors="replace").decode()


def live_processes(counts: Counts, now: float) -> set[str]:
    return {field[-1] for field, seen in counts.items() if field[0] == "seen" and now - seen < GONE_AFTER}


def surplus(counts: Counts, now: float) -> list[Field]:
    """List what the shared figures can do without: old minutes, dead processes and the rarest details."""
    live, minutes = live_processes(counts, now), {str(int(now // 60) - ago) for ago in range(-1, MINUTES)}
    unwanted: list[Field] = []
    lists: dict[Field, dict[Field, list[Field]]] = defaultdict(lambda: defaultdict(list))
    for field in counts:
        match field:
            case ("seen" | "held", process, *_) if process not in live:
                unwanted.append(field)
            case ("minute", _, minute, _) if minute not in minutes:
                unwanted.append(field)
            case ("shape", *_):  # As version 0.1 calls its queries.
                unwanted.append(field)
            case ("query", name, model, *_) if model == PAGES:  # They are not to crowd out the queries.
                lists[PAGES, name][field[:-1]].append(field)
            case ("query", *_):
                lists[field[:2]][field[:-1]].append(field)
            case ("table" | "uncached", *_):
                lists[field[:2]][field].append(field)
    for rows in lists.values():
        busiest = sorted(rows.values(), key=lambda row: -sum(_weight(field, counts) for field in row))
        unwanted += (field for row in busiest[KEPT_PER_NAMESPACE:] for field in row)
    return unwanted


def _weight(field: Field, counts: Counts) -> float:
    return counts[field] * (READS_PER_SECOND_SAVED if field[-1] == "seconds_saved" else 1)
