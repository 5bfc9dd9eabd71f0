"""Each way of caching: its settings, and its own spelling of the few calls that differ."""

import functools
import io
import subprocess
import sys
import tarfile
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.process import BenchmarkError

TIMEOUT = 3600
CAPACITY = 100_000
LAST_RELEASE = "5dc1d7a"
LOCAL_MEMORY = {
    "BACKEND": "django.core.cache.backends.locmem.LocMemCache",
    "TIMEOUT": TIMEOUT,
    "OPTIONS": {"MAX_ENTRIES": CAPACITY},
}


@dataclass(frozen=True)
class Place:
    """Where one contender keeps its data. No two contenders share any of it."""

    database: str
    redis_url: str
    directory: str


@dataclass(frozen=True)
class Contender:
    """Plain Django, and the base of the others."""

    name: str
    label: str
    uses_redis: bool = False
    settings: dict = field(default_factory=dict)  # In place of the project's own.

    is_ours = False
    tag = "BODY"  # Its template tag around BODY, which varies by the variable `subject`.

    def configure(self, settings, place, models):
        """Change the dictionary `settings` so as to cache `models`: a list of "app.Model", or ["*"]."""

    def install(self):
        """Do what its manual asks of a new user, once Django is set up."""

    def forget(self):
        """Make the next reads miss."""

    def notice_edit(self, name):
        """Do what a site's own code must do for it after an edit."""

    def update(self, queryset, **values):
        return queryset.update(**values)

    def cache_function(self, function, reads):
        return function

    def cache_fragment(self, render, reads):
        """For a contender that has no tag."""
        return render

    def django_cache(self, place):
        if self.uses_redis:
            # Django's own Redis backend builds a client for every command.
            return {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": place.redis_url}
        return {**LOCAL_MEMORY, "LOCATION": self.name}


class DjangoCache(Contender):
    """Django's cache framework, which expires by time and is never invalidated."""

    tag = f"{{% load cache %}}{{% cache {TIMEOUT} NAME subject %}}BODY{{% endcache %}}"

    def configure(self, settings, place, models):
        settings["CACHES"]["default"] = self.django_cache(place)

    def forget(self):
        from django.core.cache import cache

        cache.clear()

    def cache_function(self, function, reads):
        from django.core.cache import cache

        return lambda key: cache.get_or_set(f"summary:{key}", functools.partial(function, key), TIMEOUT)


class Cachalot(Contender):
    def configure(self, settings, place, models):
        settings["INSTALLED_APPS"].append("cachalot")
        # Not the default cache, which Wagtail and Oscar use, and which is local for every contender.
        settings["CACHES"]["cachalot"] = self.django_cache(place)
        settings["CACHALOT_CACHE"] = "cachalot"
        if models != ["*"]:
            tables = [label.lower().replace(".", "_") for label in models]
            settings["CACHALOT_ONLY_CACHABLE_TABLES"] = [*tables, "store_product_tags"]

    def forget(self):
        from django.core.cache import caches

        caches["cachalot"].clear()


class Cacheops(Contender):
    def configure(self, settings, place, models):
        profile = {"ops": "all", "timeout": TIMEOUT}
        settings["INSTALLED_APPS"].append("cacheops")
        settings["CACHEOPS_REDIS"] = place.redis_url
        settings["CACHEOPS"] = {label.replace("*", "*.*"): profile for label in models}

    def forget(self):
        from cacheops import invalidate_all

        invalidate_all()

    def update(self, queryset, **values):
        # A plain update() would leave its cache stale.
        return queryset.invalidated_update(**values)

    def cache_function(self, function, reads):
        from cacheops import cached_as

        return cached_as(*reads, timeout=TIMEOUT)(function)

    # Its tag applies this decorator anew on every rendering, and does not compile on Django 6.1.
    cache_fragment = cache_function


@dataclass(frozen=True)
class L2Cache(Contender):
    options: dict = field(default_factory=dict)
    namespace: dict = field(default_factory=dict)

    is_ours = True
    tag = "{% load l2cache %}{% l2cache 'main' subject %}BODY{% endl2cache %}"

    def configure(self, settings, place, models):
        namespace = {"MODELS": models, "SIZE": CAPACITY, "TIMEOUT": TIMEOUT, **self.namespace}
        settings["INSTALLED_APPS"].append("django_l2cache")
        settings["L2CACHE"] = {"NAMESPACES": {"main": namespace}, **self.options}
        if self.uses_redis:
            settings["L2CACHE"]["REDIS_URL"] = place.redis_url
        if "PAGES" in self.options:
            settings["MIDDLEWARE"].insert(0, "django_l2cache.middleware.PageCacheMiddleware")

    def install(self):
        from django.core.management import call_command

        call_command("migrate", verbosity=0)

    def forget(self):
        from django_l2cache import clear

        clear()

    def cache_function(self, function, reads):
        from django_l2cache import cached

        return cached("main")(function)


@dataclass(frozen=True)
class LastRelease(L2Cache):
    commit: str = LAST_RELEASE

    def configure(self, settings, place, models):
        command = ["git", "archive", self.commit, "django_l2cache"]
        export = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True)
        if export.returncode:
            raise BenchmarkError(f"{self.name} needs a clone with its history: {export.stderr.decode()}")
        with tarfile.open(fileobj=io.BytesIO(export.stdout)) as archive:
            archive.extractall(place.directory, filter="data")
        assert "django_l2cache" not in sys.modules
        sys.path.insert(0, place.directory)
        super().configure(settings, place, models)


DATABASE = {"VERSION_STORE": "database"}
CONTENDERS = {
    contender.name: contender
    for contender in (
        Contender("none", "No cache"),
        Cachalot("cachalot-local", "cachalot, local memory"),
        Cachalot("cachalot-redis", "cachalot, Redis", uses_redis=True),
        Cacheops("cacheops", "cacheops", uses_redis=True),
        DjangoCache("django-local", "Django's cache, local memory"),
        DjangoCache("django-redis", "Django's cache, Redis", uses_redis=True),
        LastRelease("release", "l2cache 0.2, file"),
        LastRelease("release-redis", "l2cache 0.2, Redis", uses_redis=True),
        LastRelease("release-database", "l2cache 0.2, database", options=DATABASE),
        L2Cache("l2cache-unaudited", "l2cache, file, no audit", options={"AUDIT": 0}),
        L2Cache("l2cache", "l2cache, file"),
        L2Cache("l2cache-redis", "l2cache, Redis", uses_redis=True),
        L2Cache("l2cache-database", "l2cache, database", options=DATABASE),
        L2Cache(
            "l2cache-database-request",
            'l2cache, database, VALIDATE "request"',
            options={**DATABASE, "VALIDATE": "request"},
        ),
        L2Cache("l2cache-advising", "l2cache, no namespace yet", options={"NAMESPACES": {}}),
    )
}
