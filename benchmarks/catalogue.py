"""What the benchmark measures. This imports no models, so the parent process can read it."""

from dataclasses import dataclass

# A difference of a few percent takes more rounds to show than one of several times.
CLOSE_ROUNDS = 4


@dataclass(frozen=True)
class Workload:
    name: str
    group: str
    label: str
    operation: str  # the method of Operations that one call runs
    calls: int  # in one batch; where the batch repeats, also the number of different parameters

    @property
    def repeats(self):
        """Whether every batch asks for the same things, so that a cache should always hit."""
        return self.group in ("hits", "results", "page")

    def rounds(self, usual):
        return usual * CLOSE_ROUNDS if self.group in ("misses", "writes", "others") else usual

    def suits(self, contender):
        return self.group == "results" or contender.caches_queries or not contender.caches_results

    def must_hit(self, contender):
        return self.repeats and (
            contender.caches_queries or (self.group == "results" and contender.caches_results)
        )


WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("get", "hits", "get by primary key", "get", 50),
        Workload("filter", "hits", "filter, order, take 20", "cheapest", 20),
        Workload("select_related", "hits", "select_related, 100 rows", "with_category", 8),
        Workload("rows", "hits", "1,000 rows", "thousand", 3),
        Workload("values_list", "hits", "values_list, 100 rows", "price_list", 20),
        Workload("count", "hits", "count", "count", 20),
        Workload("report", "hits", "annotated report", "report", 6),
        Workload("prefetch", "hits", "20 with prefetch_related", "with_tags", 8),
        Workload("function", "results", "function of 100 products", "summary", 8),
        Workload("fragment", "results", "fragment of 100 products", "fragment", 3),
        Workload("miss_get", "misses", "miss: get", "get", 20),
        Workload("miss_filter", "misses", "miss: filter, order, take 20", "cheapest", 10),
        Workload("miss_rows", "misses", "miss: 1,000 rows", "thousand", 1),
        Workload("other_get", "others", "model in no namespace: get", "get_draft", 20),
        Workload("other_filter", "others", "model in no namespace: filter", "cheapest_drafts", 10),
        Workload("update", "writes", "update() of one row", "update", 10),
        Workload("save", "writes", "save()", "save", 10),
        Workload("new_sql", "worst", "SQL never seen before", "new_sql", 10),
        Workload("churn", "worst", "a save before every list", "churn", 5),
        Workload("mixed", "mixed", "skewed gets with 5% saves", "mixed", 100),
    )
}
PAGE = Workload("page", "page", "demo page under gunicorn", "", 10)
GROWTH = "growth"
