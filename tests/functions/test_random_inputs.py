"""
Random views, functions and fragments over every kind of input, against the same code without a cache.

Each step changes one input, or changes it back. Some code reads one input only if another has a certain
value, so the cache also meets reads that it has not seen before.
"""

import datetime
import random
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
import time_machine
from django.conf import settings as django_settings
from django.contrib.auth.models import User
from django.core.cache import cache
from django.db import transaction
from django.http import HttpResponse
from django.template import Library, engines
from django.test import Client
from django.urls import path
from django.utils import timezone, translation
from django.utils.autoreload import file_changed

from django_l2cache import bypass, cached, cached_view
from django_l2cache.runtime import current
from tests.testapp.models import Author, Book

pytestmark = [pytest.mark.usefixtures("library"), pytest.mark.vendor("sqlite")]

STEPS = 20
END_OF_YEAR = datetime.datetime(2030, 12, 31, 23, 59, 59, tzinfo=datetime.UTC)
register = Library()
urlpatterns = []
# The state that a view's code stands for: its release, the functions that its templates call, and its hooks.
program = {}


def filled_from_a_row():
    if (name := cache.get("name")) is None:
        cache.set("name", name := Author.objects.get(pk=1).name)
    return name


def in_a_pool():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: cache.get_many(["pooled"]).get("pooled")).result()


READS = {
    "row": lambda request: Book.objects.get(pk=1).title,
    "iterator": lambda request: max(each.age for each in Author.objects.iterator()),
    "cookie": lambda request: request.COOKIES.get("theme"),
    "header": lambda request: request.headers.get("X-Kind"),
    "parameter": lambda request: request.GET.get("q"),
    "session": lambda request: request.session.get("basket"),
    "user": lambda request: request.user.get_username(),
    "key": lambda request: cache.get("switch"),
    "filled key": lambda request: filled_from_a_row(),
    "key in a pool": lambda request: in_a_pool(),
    "clock": lambda request: timezone.now().year,
    "language": lambda request: translation.get_language(),
    "site": lambda request: django_settings.SITE_ID,
    "release": lambda request: program["release"],
    "commit hook": lambda request: transaction.on_commit(lambda: program["commits"].append(1)),
}
NEVER_STORED = {"clock", "commit hook"}


class Visitor:
    """Holds the inputs. Each has two states, and set() moves it to one of them."""

    def __init__(self, settings, traveller):
        self.client, self.settings, self.traveller = Client(), settings, traveller
        self.user = User.objects.create(username="ann")
        self.states = dict.fromkeys([*READS, "variable"], 0)
        for name in self.states:
            self.set(name, 0)

    def set(self, name, state):
        self.states[name] = state
        match name:
            case "row":
                Book.objects.filter(pk=1).update(title=state)
            case "iterator":
                Author.objects.filter(pk=3).update(age=100 + state)
            case "cookie":
                self.client.cookies["theme"] = state
            case "user":
                self.client.force_login(self.user) if state else self.client.logout()
                self.set("session", self.states["session"]), self.set("cookie", self.states["cookie"])
            case "session":
                (session := self.client.session)["basket"] = state
                session.save()
            case "key" | "key in a pool":
                key = "switch" if name == "key" else "pooled"
                cache.set(key, 1) if state else cache.delete(key)
            case "filled key":
                Author.objects.filter(pk=1).update(name=state), cache.delete("name")
            case "clock":  # By a second, so that nothing expires.
                self.traveller.move_to(END_OF_YEAR)
                self.traveller.shift(state)
            case "site":
                self.settings.SITE_ID = 1 + state
            case "release":
                program["release"] = state
                file_changed.send(None, file_path=self.settings.TEST_DIR / "page.html")

    def get(self, url):
        states, program["commits"] = self.states, []
        headers = {"X-Kind": "a"} if states["header"] else {}
        headers["Accept-Language"] = "de" if states["language"] else "en"
        parameters = {"q": states["parameter"], "variable": states["variable"]}
        response = self.client.get(url, parameters, headers=headers)
        return response.status_code, response.text, len(program["commits"])


@register.simple_tag(takes_context=True)
def call(context, number):
    return program["functions"][number](context.request)


class Part(NamedTuple):
    """A function of a request, without and with caching."""

    plain: object
    caching: object
    reads: set


def as_template(functions, is_tagged):
    first = len(program["functions"])
    program["functions"] += functions
    text = "{{ variable }}" + "|".join(f"{{% call {first + place} %}}" for place in range(len(functions)))
    if is_tagged:
        text = f'{{% load l2cache %}}{{% l2cache "library" %}}{text}{{% endl2cache %}}'
    page = engines["django"].from_string(text)
    return lambda request: page.render({"variable": request.GET["variable"]}, request)


def random_part(rng, names, depth):
    if depth == 0:
        name = rng.choice(names)
        return Part(READS[name], READS[name], {name})
    parts = [random_part(rng, names, rng.randrange(depth)) for _ in range(rng.randint(2, 3))]
    kind, reads = rng.choice(["function", "branch", "fragment"]), set().union(*(part.reads for part in parts))

    def combined(functions, is_cached):
        def branch(request):
            chosen = functions[0](request)
            return chosen, functions[1 if "1" in str(chosen) else -1](request)

        if kind == "fragment":
            return as_template(functions, is_cached)
        function = branch if kind == "branch" else lambda request: [each(request) for each in functions]
        return cached("library", key=lambda request: None)(function) if is_cached else function

    plain, caching = (combined([part[side] for part in parts], side) for side in (0, 1))
    return Part(plain, caching, reads | ({"variable"} if kind == "fragment" else set()))


def view_of(function):
    return lambda request: HttpResponse(repr(function(request)))


@pytest.mark.parametrize("outermost", ["nothing", "cached_view", "middleware"])
@pytest.mark.parametrize("seed", range(4))
def test_one_input_at_a_time(seed, outermost, settings, configure):
    rng = random.Random(f"{seed} {outermost}")
    # Between them, the seeds have each input once under each kind of page.
    names = list(READS)[seed::4] + rng.sample(sorted(READS.keys() - NEVER_STORED), 2)
    pages = {"PAGES": {"NAMESPACE": "library", "EXCLUDE": ["^/plain"]}} if outermost == "middleware" else {}
    configure({"library": {"MODELS": ["testapp", "auth"]}}, **pages)
    engine = settings.TEMPLATES[0]
    settings.TEMPLATES = [{**engine, "OPTIONS": {**engine["OPTIONS"], "builtins": [__name__]}}]
    page_cache = ["django_l2cache.middleware.PageCacheMiddleware"] if pages else []
    settings.MIDDLEWARE = [*page_cache, *settings.MIDDLEWARE, "django.middleware.locale.LocaleMiddleware"]
    settings.CACHES = {"default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}}

    program["functions"], urlpatterns[:] = [], []
    parts = [random_part(rng, [name, *rng.sample(names, 2)], depth=rng.randint(1, 3)) for name in names]
    for number, part in enumerate(parts):
        view = view_of(part.caching)
        view = cached_view("library")(view) if outermost == "cached_view" else view
        urlpatterns.append(path(f"cached/{number}", transaction.atomic(view)))
        urlpatterns.append(path(f"plain/{number}", transaction.atomic(view_of(part.plain))))
    settings.ROOT_URLCONF = __name__

    with time_machine.travel(END_OF_YEAR, tick=False) as traveller, translation.override("en"):
        visitor = Visitor(settings, traveller)
        for step in range(STEPS):
            number = rng.randrange(len(parts))
            for _ in range(3):  # A page is stored only once it has been made alike twice.
                visitor.get(f"/cached/{number}")
            name = rng.choice(sorted(parts[number].reads))
            visitor.set(name, 1 - visitor.states[name])
            got = visitor.get(f"/cached/{number}")
            with bypass():
                assert got == visitor.get(f"/plain/{number}"), f"after step {step}, which changed the {name}"
    counted = current().namespaces["library"].counters
    hits = {model: counts.hits for model, counts in counted.models.items()}
    assert hits["" if outermost == "nothing" else "pages"] > 3, counted.uncached
