"""Each way of caching: its settings, and its own spelling of the few calls that differ."""

import functools
from dataclasses import dataclass

TIMEOUT = 3600
CAPACITY = 100_000
CACHED_MODELS = ["store.Category", "store.Tag", "store.Product"]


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

    caches_queries = False
    caches_results = False  # of functions and template fragments
    fragment = "BODY"

    def settings(self, place, models):
        """Django settings that cache `models`, given as "app.Model" or "app"."""
        return {}

    def forget(self):
        """Make the next reads miss."""

    def update(self, queryset, **values):
        return queryset.update(**values)

    def cache_function(self, function, reads):
        return function

    def cache_fragment(self, render, reads):
        """For a contender whose `fragment` has no tag."""
        return render

    def django_caches(self, place):
        if self.uses_redis:
            # Django's own Redis backend builds a client for every command.
            return {"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": place.redis_url}}
        backend = "django.core.cache.backends.locmem.LocMemCache"
        return {"default": {"BACKEND": backend, "OPTIONS": {"MAX_ENTRIES": CAPACITY}}}


class DjangoCache(Contender):
    """Django's cache framework, which expires by time and is never invalidated."""

    caches_results = True
    fragment = f"{{% load cache %}}{{% cache {TIMEOUT} products category %}}BODY{{% endcache %}}"

    def settings(self, place, models):
        return {"CACHES": self.django_caches(place)}

    def cache_function(self, function, reads):
        from django.core.cache import cache

        return lambda key: cache.get_or_set(f"summary:{key}", functools.partial(function, key), TIMEOUT)


class Cachalot(Contender):
    caches_queries = True

    def settings(self, place, models):
        tables = [label.lower().replace(".", "_") for label in models if "." in label]
        return {
            "INSTALLED_APPS": ["cachalot"],
            "CACHES": self.django_caches(place),
            "CACHALOT_ONLY_CACHABLE_APPS": [label for label in models if "." not in label],
            "CACHALOT_ONLY_CACHABLE_TABLES": [*tables, "store_product_tags"],  # it adds no m2m tables itself
        }

    def forget(self):
        from django.core.cache import cache

        cache.clear()


class Cacheops(Contender):
    caches_queries = caches_results = True

    def settings(self, place, models):
        profile = {"ops": "all", "timeout": TIMEOUT}
        return {
            "INSTALLED_APPS": ["cacheops"],
            "CACHEOPS_REDIS": place.redis_url,
            "CACHEOPS": {label if "." in label else f"{label}.*": profile for label in models},
        }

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


class L2Cache(Contender):
    caches_queries = caches_results = True
    fragment = "{% load l2cache %}{% l2cache 'store' category %}BODY{% endl2cache %}"

    def settings(self, place, models, **namespace_options):
        namespace = {"MODELS": models, "SIZE": CAPACITY, "TIMEOUT": TIMEOUT, **namespace_options}
        store = {"REDIS_URL": place.redis_url} if self.uses_redis else {"VERSIONS_DIR": place.directory}
        return {
            "INSTALLED_APPS": ["django_l2cache"],
            "L2CACHE": {"NAMESPACES": {"store": namespace}, **store},
        }

    def forget(self):
        from django_l2cache import clear

        clear()

    def cache_function(self, function, reads):
        from django_l2cache import cached

        return cached("store")(function)


CONTENDERS = {
    contender.name: contender
    for contender in (
        Contender("none", "No cache"),
        Cachalot("cachalot-local", "cachalot, local memory"),
        Cachalot("cachalot-redis", "cachalot, Redis", uses_redis=True),
        Cacheops("cacheops", "cacheops", uses_redis=True),
        DjangoCache("django-local", "Django's cache, local memory"),
        DjangoCache("django-redis", "Django's cache, Redis", uses_redis=True),
        L2Cache("l2cache", "l2cache, one host"),
        L2Cache("l2cache-redis", "l2cache, Redis", uses_redis=True),
    )
}
