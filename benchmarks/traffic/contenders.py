"""The page caches that each site is measured with."""

import re
from dataclasses import dataclass
from importlib.util import find_spec

import django.utils.cache

from benchmarks.contenders import TIMEOUT, Contender, L2Cache, LastRelease
from benchmarks.process import BenchmarkError

AS_IN_THE_README = {
    "options": {"PAGES": {"NAMESPACE": "main", "TIMEOUT": TIMEOUT}},
    "namespace": {"EXCLUDE": ["sessions"]},
}
CMS_CACHES_OFF = {"CMS_PAGE_CACHE": False, "CMS_PLACEHOLDER_CACHE": False, "CMS_PLUGIN_CACHE": False}


class DjangoMiddleware(Contender):
    def configure(self, settings, place, models):
        settings["CACHES"]["pages"] = self.django_cache(place)
        settings["CACHE_MIDDLEWARE_ALIAS"] = "pages"
        settings["CACHE_MIDDLEWARE_SECONDS"] = TIMEOUT
        settings["MIDDLEWARE"].insert(0, "django.middleware.cache.UpdateCacheMiddleware")
        settings["MIDDLEWARE"].append("django.middleware.cache.FetchFromCacheMiddleware")


class WagtailCache(Contender):
    def configure(self, settings, place, models):
        if find_spec("wagtailcache") is None:
            raise BenchmarkError("Run: pip install --no-deps wagtail-cache==3.0.0")
        # It imports this pattern, which Django 6.1 no longer has.
        vars(django.utils.cache).setdefault("cc_delim_re", re.compile(r"\s*,\s*"))
        # A cache of its own, so that clearing it leaves Wagtail's renditions.
        settings["CACHES"]["pages"] = self.django_cache(place)
        settings["WAGTAIL_CACHE_BACKEND"] = "pages"
        settings["INSTALLED_APPS"].append("wagtailcache")
        settings["MIDDLEWARE"].insert(0, "wagtailcache.cache.UpdateCacheMiddleware")
        settings["MIDDLEWARE"].append("wagtailcache.cache.FetchFromCacheMiddleware")

    def notice_edit(self, name):
        """A site must clear this cache itself. This one does so whenever visitors should see a change."""
        from wagtailcache.cache import clear_cache

        if name != "save_draft":
            clear_cache()


@dataclass(frozen=True)
class Site:
    label: str
    project: str
    edits: tuple[str, ...]  # Methods of the project's Operations.
    contenders: tuple[Contender, ...]  # The first has no cache, and its pages are the right ones.
    turn: int = 100  # The requests that one contender answers while the others wait.


def earlier_release(commit):
    return LastRelease("earlier", f"l2cache at {commit}", commit=commit, **AS_IN_THE_README)


DJANGO = DjangoMiddleware("django", "Django's cache middleware")
SITES = {
    "wagtail": Site(
        "Wagtail",
        "magazine",
        ("save_draft", "publish", "add", "change_snippet", "delete"),
        (
            Contender("none", "No cache"),
            DJANGO,
            WagtailCache("wagtail-cache", "wagtail-cache"),
            L2Cache("l2cache", "l2cache", **AS_IN_THE_README),
        ),
    ),
    "django-cms": Site(
        "django CMS",
        "portal",
        ("save_draft", "publish", "add", "move", "unpublish"),
        (
            Contender("none", "No cache", settings=CMS_CACHES_OFF),
            Contender("cms", "django CMS's own caches"),
            DJANGO,
            L2Cache("l2cache", "l2cache", **AS_IN_THE_README),
        ),
        turn=1000,  # django CMS keeps a page for a minute, which must not pass in waiting.
    ),
}
