"""
Figures as a flat map, so that processes can add theirs to one shared copy. Its fields are:

    total, namespace, measure               bypass, namespace, reason
    table, namespace, table                 unstored, namespace, reason
    read, namespace, model, table           uncached, namespace, reason, detail, model
    model, namespace, model, measure        mismatch, namespace, cause
    query, namespace, model, sql, measure   mismatched, namespace, cause, model
    minute, namespace, minute, measure      full, cache, option
    seen, process                           sampled, table, measure
    held, process, cache, measure           joins, table, other table

Advice must end once it has been followed. So the fields that it needs also stand behind a tag, which names
the settings under which they were counted. Other releases read this map too, and skip what they do not know.
"""

import re
from collections import defaultdict

from ..runtime import Runtime
from ..runtime.counters import READS_PER_SECOND_SAVED, names_pages
from ..runtime.sampling import MEASURES
from ..stores.counts import Counts, Field

# Times on the store's clock: when counting began, and when someone last reset or cleared.
SINCE, RESET, CLEARED = ("since",), ("reset",), ("cleared",)
TAG = "settings "  # With a digest of the settings, a tag.
ONLY_TAGGED = ("sampled", "joins", "full")

TOTALS = (
    *("hits", "local_hits", "misses", "invalidations", "seconds_saved"),
    *("audits", "mismatches", "revalidations"),
)
READ_COUNTS = ("hits", "misses", "bypasses", "seconds_saved")

MINUTES = 60
GONE_AFTER = 60
KEPT_PER_NAMESPACE = 50
KEPT_TAGS = 3
MAX_SQL_LENGTH = 800
NEARLY_FULL = 0.75

LONG_COLUMN_LIST = re.compile(r"^(SELECT .{1,60}?), .{40,}?(?= FROM )", re.DOTALL)
LONG_GROUPING = re.compile(r'( GROUP BY [\w"`.]+)(?:, [\w"`.]+){3,}+')
ALTERNATIVES = re.compile(r'(?<=[( ])([\w"`.]++ = %s)(?: OR \1)+')
PLACEHOLDERS = re.compile(r" IN \((?:%s(?:, %s)*|\(%s\)(?:, \(%s\))*)\)")


def counted(runtime: Runtime) -> Counts:
    """Return what this process has counted. Other threads go on counting, hence the copies."""
    counts: Counts = defaultdict(float)
    for name, namespace in runtime.namespaces.items():
        counters = namespace.counters
        counts |= {("total", name, measure): getattr(counters, measure) for measure in TOTALS}
        counts |= {("bypass", name, reason): count for reason, count in dict(counters.bypasses).items()}
        counts |= {("unstored", name, reason): count for reason, count in dict(counters.unstored).items()}
        counts |= {("uncached", name, *case): count for case, count in dict(counters.uncached).items()}
        counts |= {("table", name, table): count for table, count in dict(counters.invalidated_by).items()}
        for (cause, model), count in dict(counters.mismatched).items():
            counts["mismatched", name, cause, model] = count
            counts["mismatch", name, cause] += count
        for model, tables in dict(counters.tables_read).items():
            counts |= {("read", name, model, table): 1 for table in list(tables)}
        for measure in READ_COUNTS:
            for sql, query in dict(counters.queries).items():
                counts["query", name, query.model, sql, measure] = getattr(query.own, measure)
            for model, of_model in dict(counters.models).items():
                counts["model", name, model, measure] = getattr(of_model, measure)
    for name, cache in runtime.caches.items():
        bounds, options = cache.bounds, cache.options
        counts["total", name, "evictions"] = bounds.evictions
        if bounds.evictions:
            counts["full", name, "SIZE"] = bounds.size() >= options.size * NEARLY_FULL
            counts["full", name, "MAX_BYTES"] = bounds.bytes >= options.max_bytes * NEARLY_FULL
    for table, use in dict(runtime.sampler.tables).items():
        counts |= {("sampled", table, measure): getattr(use, measure) for measure in MEASURES}
        counts |= {("joins", table, other): count for other, count in dict(use.joins).items()}
    return counts


def held(runtime: Runtime, process: str) -> Counts:
    """Return what this process's caches hold."""
    counts: Counts = {}
    for name, cache in runtime.caches.items():
        counts["held", process, name, "size"] = cache.bounds.size()
        counts["held", process, name, "bytes"] = cache.bounds.bytes
    return counts


def growth(before: Counts, after: Counts, now: float, tag: str) -> Counts:
    """Return what to add to the shared figures, given two results of counted()."""
    added: Counts = defaultdict(float)
    for field, count in after.items():
        old = before.get(field, 0)
        # A lower count has started again from zero.
        if not (amount := count - old if count >= old else count):
            continue
        match field:
            case ("query", name, model, sql, measure):
                added["query", name, model, abridged(sql), measure] += amount
                continue
            case ("total", name, "hits" | "local_hits" | "misses" as measure):
                added["minute", name, str(int(now // 60)), measure.removeprefix("local_")] += amount
        added[tag, *field] += amount
        if field[0] not in ONLY_TAGGED:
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
    """List what the shared figures can do without: old minutes and tags, dead processes, and rare details."""
    live, minutes = live_processes(counts, now), {str(int(now // 60) - ago) for ago in range(-1, MINUTES)}
    tags = {field[0] for field in counts if field[0].startswith(TAG)}
    old_tags = sorted(tags, key=lambda tag: counts.get((tag, "seen"), 0))[:-KEPT_TAGS]
    unwanted: list[Field] = []
    # Pages have lists of their own, or visitors could crowd out the queries by asking for many paths.
    lists: dict[object, dict[Field, list[Field]]] = defaultdict(lambda: defaultdict(list))
    for field in counts:
        tag = field[0] if field[0] in tags else None
        match field[1:] if tag else field:
            case _ if tag in old_tags:
                unwanted.append(field)
            case ("seen" | "held", process, *_) if process not in live:
                unwanted.append(field)
            case ("minute", _, minute, _) if minute not in minutes:
                unwanted.append(field)
            case ("shape", *_):  # As version 0.1 calls its queries.
                unwanted.append(field)
            case ("query", name, model, *_):
                lists["query", name, names_pages(model)][field[:-1]].append(field)
            case ("table" | "uncached" | "mismatched" as kind, name, *_, source):
                lists[tag, kind, name, names_pages(source)][field].append(field)
    for rows in lists.values():
        busiest = sorted(rows.values(), key=lambda row: -sum(_weight(field, counts) for field in row))
        unwanted += (field for row in busiest[KEPT_PER_NAMESPACE:] for field in row)
    return unwanted


def _weight(field: Field, counts: Counts) -> float:
    return counts[field] * (READS_PER_SECOND_SAVED if field[-1] == "seconds_saved" else 1)
