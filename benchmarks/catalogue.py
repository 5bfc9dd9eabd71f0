"""What the benchmark measures. This imports no models, so the parent process can read it."""

from dataclasses import dataclass

REDIS_PEERS = ("cachalot-redis", "cacheops")
PEERS = ("cachalot-local", *REDIS_PEERS)
STORES = ("l2cache", "l2cache-redis", "l2cache-database")
USUAL = ("none", *PEERS, *STORES, "release")
RELEASE = ("release-redis", "release-database")
TRIGGERS = ("none", "l2cache-database", "release-database")
SITE = (*USUAL, "l2cache-database-request", "l2cache-unaudited")
# cacheops raises there: it pickles a basket's lines, which lead to the request.
BASKET = tuple(name for name in SITE if name != "cacheops")


@dataclass(frozen=True)
class Workload:
    name: str
    group: str
    label: str
    operation: str  # the method of the project's Operations that one call runs
    calls: int  # in one batch; where the batch repeats, also the number of different parameters
    contenders: tuple[str, ...] = USUAL
    project: str = "store"  # the package that has its settings, content and operations
    budget: float = 3.5  # seconds for all rounds: a few percent take longer to show than several times
    seconds: float = 0.01  # a batch that repeats lasts this long, so that waking up is a small part of it
    not_cached_by: tuple[str, ...] = ()

    @property
    def repeats(self):
        """Whether every batch asks for the same things."""
        return self.group in ("simple", "everyday", "busy", "results", "pages")

    def expected_statements(self, contender):
        """Return "none" or "some" if a call that sends otherwise is not what the label says."""
        if self.group in ("pages", "mixed", "writers"):
            return None  # The tables give their counts.
        if self.name == "cards" and contender.startswith("django"):
            return "some"  # Its products are read outside the fragments.
        hits = self.repeats and contender not in ("none", *self.not_cached_by)
        return "none" if hits else "some"


def _group(group, *rows, **shared):
    return [Workload(name, group, *rest, **shared) for name, *rest in rows]


# The order matters. A contender that skips a write keeps other rows, so it must not read them later.
_WORKLOADS = [
    *_group(
        "simple",
        ("get", "get by primary key", "get", 50),
        ("filter", "filter, order, take 20", "cheapest", 20),
        ("select_related", "select_related, 100 rows", "with_category", 8),
        ("rows", "1,000 rows", "thousand", 3),
        ("values_list", "values_list, 100 rows", "price_list", 20),
        ("count", "count", "count", 20),
        ("report", "annotated report", "report", 6),
        ("prefetch", "20 with prefetch_related", "with_tags", 8),
        contenders=(*USUAL, *RELEASE),
    ),
    *_group(
        "everyday",
        ("foreign_key", "foreign key", "product_of_review", 20),
        ("related", "related manager", "reviews_of_product", 20),
        ("many_to_many", "many-to-many", "tags_of_product", 20),
        ("in", "__in, 5 keys", "chosen", 20),
        ("q", "Q objects and exclude", "either", 10),
        ("range", "ranges of price and date", "in_range", 10),
        ("exists_filter", "filter by Exists", "praised", 10),
        ("subquery", "annotate by Subquery", "with_last_rating", 10),
        ("case", "annotate by Case", "with_availability", 10),
        ("subclass", "QuerySet subclass", "best_reviews", 10),
        ("prefetch_object", "10 with a Prefetch object", "with_reviews", 5),
        ("in_bulk", "in_bulk, 5 keys", "by_key", 20),
        ("first", "first", "newest", 20),
        ("exists", "exists", "is_reviewed", 20),
        ("aggregate", "aggregate", "rating", 20),
    ),
    Workload("get_or_create", "everyday", "get_or_create", "tag", 20, not_cached_by=("cacheops",)),
    # A second on end, so that every batch pays for renewing the store's lease and for its audits.
    Workload(
        "busy_get",
        "busy",
        "get, for a second on end",
        "get",
        50,
        ("l2cache", "release", "l2cache-unaudited"),
        budget=16,
        seconds=1,
    ),
    *_group(
        "results",
        ("function", "function of 100 products", "summary", 8),
        ("fragment", "fragment of 100 products", "fragment", 3),
        contenders=(*USUAL, "django-local", "django-redis"),
    ),
    Workload(
        "cards",
        "results",
        "150 product cards, a fragment each",
        "cards",
        1,
        ("none", "cachalot-local", "django-local", "django-redis", *STORES, "release"),
    ),
    *_group(
        "misses",
        ("miss_get", "miss: get", "get", 20),
        ("miss_filter", "miss: filter, order, take 20", "cheapest", 10),
        ("miss_rows", "miss: 1,000 rows", "thousand", 1),
        budget=8,
    ),
    *_group(
        "others",
        ("other_get", "model in no namespace: get", "get_draft", 20),
        ("other_filter", "model in no namespace: filter", "cheapest_drafts", 10),
        contenders=(*USUAL, "l2cache-advising"),
        budget=14,
    ),
    *_group(
        "writes",
        ("update", "update() of one row", "update", 10),
        ("save", "save()", "save", 10),
        contenders=(*USUAL, *RELEASE),
        budget=16,
    ),
    *_group(
        "worst",
        ("new_sql", "SQL never seen before", "new_sql", 10),
        ("churn", "a save before every list", "churn", 5),
    ),
    *_group(
        "mixed",
        ("skewed", "skewed gets with 5% saves", "skewed", 100),
        ("customers", "customers' orders with 5% writes", "orders", 100),
        budget=10,
    ),
    *_group(
        "triggers",
        ("update_many", "update() of 10,000 rows", "update_all_orders", 1),
        contenders=TRIGGERS,
    ),
    Workload("writers", "writers", "16 writers of 25 rows each", "write_together", 1, TRIGGERS, budget=8),
    *_group(
        "triggers",
        ("update_no_wait", "update() of one row, not waiting for the disk", "update_no_wait", 20),
        contenders=TRIGGERS,
    ),
    Workload("wagtail", "pages", "Wagtail: public pages", "page", 8, SITE, "magazine", 30, seconds=0.1),
    Workload("oscar_product", "pages", "Oscar: product page", "product", 4, SITE, "shop", budget=22),
    Workload("oscar_basket", "pages", "Oscar: basket page", "basket", 2, BASKET, "shop", budget=22),
]
WORKLOADS = {workload.name: workload for workload in _WORKLOADS}

# After a project's workloads: methods of its Operations, each of which must change some page.
EDITS = {
    "magazine": ["publish", "add", "move", "change_snippet", "unpublish", "delete"],
    "shop": ["change_price", "add_to_basket", "order", "end_offer"],
}


def in_groups(*groups):
    return [workload for workload in WORKLOADS.values() if workload.group in groups]
