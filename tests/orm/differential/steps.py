"""
Every public method and operator of QuerySet, as a step that gives a queryset or as an end that gives data.

The first word of each key is the name in QuerySet.
"""

import copy
import pickle

from asgiref.sync import async_to_sync
from django.db import connection, models, transaction
from django.db.models import Count, Exists, F, Max, OuterRef, Q, QuerySet, Sum

from tests.orm.differential.models import Item, Owner

STARTS = {
    "plain": lambda: Item.objects.all(),
    "related": lambda: Owner(pk=1).favourites.all(),
    "combined": lambda: Item.objects.filter(size=10) | Item.objects.filter(owner__name="bob"),
}
STEPS = {
    "all": lambda items: items.all(),
    "none": lambda items: items.none(),
    "filter": lambda items: items.filter(size__gte=20),
    "filter by a join": lambda items: items.filter(fans=Owner(pk=2)),
    "filter by a subquery": lambda items: items.filter(Exists(Owner.objects.filter(items=OuterRef("pk")))),
    "exclude": lambda items: items.exclude(fans__name="bob"),
    "complex_filter": lambda items: items.complex_filter(Q(size=10) | Q(owner=None)),
    "annotate": lambda items: items.annotate(votes=Count("fans")),
    "alias": lambda items: items.alias(double=F("size") * 2).filter(double__lt=70),
    "extra": lambda items: items.extra(select={"half": "size / 2"}),
    "order_by": lambda items: items.order_by("-owner__name", F("size").desc()),
    "reverse": lambda items: items.reverse(),
    "distinct": lambda items: items.distinct(),
    "values": lambda items: items.values("owner"),
    "values_list": lambda items: items.values_list("name", "size", named=True),
    "dates": lambda items: items.dates("made", "month"),
    "datetimes": lambda items: items.datetimes("made", "day"),
    "select_related": lambda items: items.select_related("owner"),
    "prefetch_related": lambda items: items.prefetch_related("fans"),
    "select_for_update": lambda items: items.select_for_update(),
    "defer": lambda items: items.defer("name"),
    "only": lambda items: items.only("name", "owner"),
    "using": lambda items: items.using("default"),
    "union": lambda items: items.union(Item.objects.filter(pk=4)),
    "intersection": lambda items: items.intersection(items.filter(size__lt=40)),
    "difference": lambda items: items.difference(items.filter(pk=1)),
    "__and__": lambda items: items & Item.objects.filter(size__lt=40),
    "__or__": lambda items: items | Item.objects.filter(fans__name="bob"),
    "__xor__": lambda items: items ^ Item.objects.filter(size__gt=10),
    "__getitem__": lambda items: items[1:3],
    "__deepcopy__": copy.deepcopy,
    "resolve_expression": lambda items: Item.objects.filter(pk__in=items.values("pk")),
    "query changed in place": lambda items: _with_query_changed(items.all()),
    "fetch_mode": lambda items: items.fetch_mode(models.FETCH_PEERS),
}
READS = {
    "__iter__": lambda items: list(items),
    "__len__": len,
    "__bool__": bool,
    "__repr__": repr,
    "__getitem__ one": lambda items: items[1],
    "__getstate__": lambda items: list(pickle.loads(pickle.dumps(items)).all()),
    "__aiter__": lambda items: _collect(items),
    "iterator": lambda items: list(items.iterator(chunk_size=2)),
    "aiterator": lambda items: _collect(items.aiterator(chunk_size=2)),
    "query": lambda items: str(items.query),
    "db": lambda items: items.db,
    "ordered": lambda items: items.ordered,
    "totally_ordered": lambda items: items.totally_ordered,
    "raw": lambda items: list(items.raw("SELECT * FROM differential_item WHERE size = 10")),
}
# Each of these also has an async twin. They are given as the call's arguments.
READING_CALLS = {
    "get": lambda: ((), {"pk": 2}),
    "count": lambda: ((), {}),
    "exists": lambda: ((), {}),
    "first": lambda: ((), {}),
    "last": lambda: ((), {}),
    "earliest": lambda: (("size",), {}),
    "latest": lambda: (("size",), {}),
    "aggregate": lambda: ((Max("size"),), {"total": Sum("size", filter=Q(pk__gt=1), default=0)}),
    "in_bulk": lambda: (([1, 3],), {}),
    "contains": lambda: ((Item(pk=3),), {}),
    "explain": lambda: ((), {}),
}
WRITING_CALLS = {
    "update": lambda: ((), {"size": F("size") + 1}),
    "delete": lambda: ((), {}),
    "create": lambda: ((), {"name": "new"}),
    "get_or_create": lambda: ((), {"name": "cup"}),
    "update_or_create": lambda: ((), {"name": "cup", "defaults": {"size": 5}}),
    "bulk_create": lambda: (([Item(name="new")],), {}),
    "bulk_update": lambda: (([Item(pk=1, size=7), Item(pk=3, size=8)], ["size"]), {}),
}
# These make querysets or their classes, and are not called on one.
CONSTRUCTORS = {"__init__", "__setstate__", "__class_getitem__", "as_manager"}


def public_names():
    """Return the names of Django's own methods, properties and operators."""
    names = {name for name in dir(QuerySet) if not name.startswith("_")}
    operators = {name for name in vars(QuerySet) if name.endswith("__") and callable(getattr(QuerySet, name))}
    return names | operators


def known_names():
    return {key.split()[0] for key in (*STEPS, *READS, *WRITES)} | CONSTRUCTORS


def _with_query_changed(items):
    items.query.where.add(Item.objects.filter(size__lt=40).query.where, "AND")
    return items


@async_to_sync
async def _collect(results):
    return [result async for result in results]


def _calling(name, arguments):
    async def call_async(items):
        args, kwargs = arguments()
        return await getattr(items, f"a{name}")(*args, **kwargs)

    def call(items):
        args, kwargs = arguments()
        return getattr(items, name)(*args, **kwargs)

    return {name: call, f"a{name}": async_to_sync(call_async)}


def _undone(write):
    """Make an end that also tells what the write has left in the tables."""

    def end(items):
        with transaction.atomic(), connection.cursor() as cursor:
            result = write(items)
            cursor.execute("SELECT id, size FROM differential_item")
            rows = cursor.fetchall()
            transaction.set_rollback(True)
        return result, rows

    return end


WRITES = {}
for _name, _arguments in READING_CALLS.items():
    READS |= _calling(_name, _arguments)
for _name, _arguments in WRITING_CALLS.items():
    WRITES |= {name: _undone(write) for name, write in _calling(_name, _arguments).items()}
for _table in (STEPS, READS):
    for _name in {"fetch_mode", "totally_ordered"}.intersection(_table).difference(dir(QuerySet)):
        del _table[_name]  # An older Django does not have it.
