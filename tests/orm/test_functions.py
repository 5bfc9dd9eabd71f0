"""Every lookup, function and aggregate of Django's own is cached, but for those of time and chance."""

import datetime as dt
import inspect

import pytest
from django.core.exceptions import FieldError, ValidationError
from django.db import NotSupportedError, models
from django.db.models import F, Value, Window, functions

from django_l2cache import explain
from tests.testapp.models import Sample

pytestmark = pytest.mark.usefixtures("database")

VARYING = {"Now", "Random", "UUID4", "UUID7"}
ABSTRACT = {"Func", "Aggregate", "BitAggregate"}
EXAMPLES = {
    "text": "a",
    "number": 1,
    "day": dt.date(2020, 1, 1),
    "moment": dt.datetime(2020, 1, 1, tzinfo=dt.UTC),
    "clock": dt.time(1),
    "span": dt.timedelta(1),
    "data": "a",
    "data__key": "a",
}
TAKE_LISTS = {"in", "range", "has_keys", "has_any_keys"}
OF_TRANSFORM = {"date": EXAMPLES["day"], "time": EXAMPLES["clock"]}
ARGUMENTS = [
    *([F(name)] for name in EXAMPLES),
    *(
        ["text", Value("a")],
        ["real", "real"],
        ["text", 1],
        ["moment", "year"],
        ["text", models.TextField()],
        [],
    ),
]


def uncached_among(builders):
    """Compile each queryset that is valid for this database. Return their names, and those not cached."""
    valid, uncached = set(), {}
    for name, build in builders:
        try:
            queryset = build()
            queryset.query.get_compiler("default").as_sql()
        except (
            TypeError,
            ValueError,
            AttributeError,
            NotSupportedError,
            NotImplementedError,
            FieldError,
            ValidationError,
        ):
            continue
        if (found := explain(queryset)).reason != "parameter":  # Cast's argument is nonsense to the others.
            valid.add(name)
            uncached |= {} if found.cached else {name: found.description}
    return valid, uncached


def test_functions_and_aggregates():
    def builder(kind, arguments):
        def build():
            expression = kind(*arguments)
            needs_window = kind.window_compatible and not issubclass(kind, models.Aggregate)
            return Sample.objects.values_list(Window(expression) if needs_window else expression)

        return build

    kinds = {**vars(functions), **vars(models.aggregates)}
    kinds = {
        name: kind for name, kind in kinds.items() if inspect.isclass(kind) and issubclass(kind, models.Func)
    }
    valid, uncached = uncached_among(
        (name, builder(kind, each)) for name, kind in kinds.items() for each in ARGUMENTS
    )
    assert len(valid) > 70
    assert uncached.keys() - ABSTRACT == VARYING & valid, uncached


@pytest.mark.filterwarnings("ignore:.*naive datetime")
def test_lookups():
    def builder(path, value):
        return lambda: Sample.objects.filter(**{path: value})

    builders = [
        (f"{field}__{name}", builder(f"{field}__{name}", value))
        for field, example in EXAMPLES.items()
        for name in Sample._meta.get_field(field.partition("__")[0]).get_lookups()
        for value in (
            [[example, example]] if name in TAKE_LISTS else [example, True, 1, OF_TRANSFORM.get(name, 1)]
        )
    ]
    valid, uncached = uncached_among(builders)
    assert len(valid) > 150
    assert uncached == {}


def test_arithmetic():
    one_day = dt.timedelta(1)
    expressions = [
        *(
            F("number") ** 2,
            F("number") % 2,
            F("number").bitxor(1),
            F("number").bitleftshift(1),
            F("amount") / 2,
        ),
        *(F("moment") + one_day, F("moment") - F("moment"), F("clock") - F("clock"), F("day") - F("day")),
        *(F("span") + one_day, F("moment") - F("span"), F("text")[1:2]),
    ]
    assert [explain(Sample.objects.values_list(each)).reason for each in expressions] == [None] * len(
        expressions
    )
