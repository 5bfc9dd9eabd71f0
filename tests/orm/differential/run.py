"""
Runs chains of steps in a project of its own, and prints what each gave as JSON.

Usage: python -m tests.orm.differential.run DIRECTORY SETUP [WORD], to run only the chains named with WORD.
"""

import json
import random
import sys
from itertools import cycle, product

import django
from django.conf import settings

LONG_CHAINS = 300
# The second of each is answered from memoized SQL.
READING_ENDS = ["__iter__", "__iter__", "count", "count", "exists", "get", "get", "aggregate", "aggregate"]
CACHED = {"NAMESPACES": {"all": {"MODELS": ["differential"]}}}
SETUPS = {
    "without the app": None,
    "cached": CACHED,
    "no fast paths": {**CACHED, "FAST_PATHS": False},
    "shared conditions": CACHED,
}


def set_up(directory, setup):
    options = {"init_command": "PRAGMA synchronous=OFF; PRAGMA journal_mode=MEMORY"}
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{directory}/db", "OPTIONS": options}
    settings.configure(
        BASE_DIR=directory,
        DATABASES={"default": database},
        DEFAULT_AUTO_FIELD="django.db.models.AutoField",
        INSTALLED_APPS=["tests.orm.differential", *(["django_l2cache"] if SETUPS[setup] else [])],
        L2CACHE=SETUPS[setup],
        SECRET_KEY="differential",
        TIME_ZONE="UTC",
    )
    django.setup()
    if queries := sys.modules.get("django_l2cache.orm.fast.queries"):
        queries.EAGER_CALLS = sys.maxsize  # Every call is memoized the first time.
    if setup == "shared conditions":
        share_unchanged(sys.modules["django_l2cache.orm.fast.prototypes"])


def share_unchanged(prototypes, set_attribute=setattr):
    """Put in the fault of release 0.2: a prototype took its parent's conditions if they were as many."""
    call_on_copies = prototypes.call_on_copies

    def sharing(parent, name, args, kwargs):
        outcome, result = call_on_copies(parent, name, args, kwargs)
        if name not in ("add_q", "combine") and len(outcome.where.children) == len(parent.where.children):
            outcome.where = parent.where
        return outcome, result

    set_attribute(prototypes, "call_on_copies", sharing)


def fill():
    from django.db import connection

    from tests.orm.differential.models import Item, Owner

    with connection.schema_editor() as editor:
        editor.create_model(Owner)
        editor.create_model(Item)
    ann, bob = Owner.objects.bulk_create([Owner(1, "ann"), Owner(2, "bob")])
    rows = [("pen", ann), ("cup", bob), ("hat", bob), ("key", None)]
    for number, (name, owner) in enumerate(rows, 1):
        Item.objects.create(pk=number, name=name, size=10 * number, owner=owner)
    ann.favourites.set([1, 2, 4])
    bob.favourites.set([2, 3])


def chains():
    """Yield a kind, a start, steps and ends. Half of the pairs end in update() or delete()."""
    from tests.orm.differential.steps import READS, STARTS, STEPS, WRITES

    choices = random.Random(0)
    reads, writes = cycle(READS), cycle(["update", "delete", "update", "delete", "update"])
    for start, step in product(STARTS, STEPS):
        yield "single", start, [step], [*READING_ENDS, "update", "delete"]
    for number, (start, *pair) in enumerate(product(STARTS, STEPS, STEPS)):
        yield "pair", start, pair, ["__iter__", next(writes) if number % 2 else next(reads)]
    for _ in range(LONG_CHAINS):
        steps = choices.choices(list(STEPS), k=choices.randint(3, 6))
        ends = ["__iter__", choices.choice(list(READS)), choices.choice(list(WRITES))]
        yield "long", choices.choice(list(STARTS)), steps, ends


def described(value):
    from django.db.models import Model, QuerySet

    if isinstance(value, Model):
        own = {name: each for name, each in vars(value).items() if name != "_state"}
        return [type(value).__name__, described(own), described(value._state.fields_cache), value._state.db]
    if isinstance(value, dict):
        return [[repr(key), described(each)] for key, each in value.items()]
    if isinstance(value, list | tuple | QuerySet):
        return [type(value).__name__, *map(described, value)]
    return repr(value)


def outcome(start, steps, end):
    """Build the queryset anew for each end, so that all but the first follow memoized calls."""
    from tests.orm.differential.steps import READS, STARTS, STEPS, WRITES

    try:
        items = STARTS[start]()
        for step in steps:
            items = STEPS[step](items)
        return described((READS.get(end) or WRITES[end])(items))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def main(directory, setup, word=""):
    set_up(directory, setup)
    fill()
    from tests.orm.differential.steps import known_names, public_names

    outcomes = {}
    for kind, start, steps, ends in chains():
        if word in (name := f"{kind}: {start} > {' > '.join(steps)}"):
            outcomes |= {f"{name} > {end} {n}": outcome(start, steps, end) for n, end in enumerate(ends)}
    report = {"outcomes": outcomes, "unknown": sorted(public_names() - known_names())}
    if SETUPS[setup]:
        from django_l2cache import stats
        from tests.orm.differential.models import Item

        figures = stats()["all"]
        is_memoized = type(Item.objects.filter(size=10)._query).__name__ == "MemoizedQuery"
        report |= {"hits": figures.hits, "bypasses": figures.bypasses, "is_memoized": is_memoized}
    json.dump(report, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
