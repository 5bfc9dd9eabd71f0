import re
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
from asgiref.sync import async_to_sync
from django.db import connections
from django.http import HttpResponse
from django.test import AsyncClient, Client, modify_settings, override_settings
from django.urls import include, path
from django.utils.functional import SimpleLazyObject
from django.utils.html import strip_tags

from django_l2cache import signals
from tests.support.figures import read_book
from tests.testapp.models import Book

# Each test starts a process, and neither the database nor the store makes a difference.
pytestmark = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

PAGE = "<html><body></body></html>"


def elsewhere():
    read_book(2)
    connections.close_all()


def view(request):
    read_book(times=3)
    list(Book.objects.nocache())
    Book.objects.extra(where=["title <> '<b>'"]).count()
    with ThreadPoolExecutor() as pool:
        pool.submit(elsewhere).result()
    return HttpResponse(PAGE)


async def async_view(request):
    await Book.objects.aget(pk=1)
    await Book.objects.aget(pk=1)
    return HttpResponse(PAGE)


# The toolbar's URLs cannot be imported until it is installed.
urlpatterns = SimpleLazyObject(
    lambda: [path("", view), path("async/", async_view), path("debug/", include("debug_toolbar.urls"))]
)


def browse(address, max_listed):
    """Return the page and its panel. The toolbar's checks and models stay for good, hence another process."""
    modify_settings(
        INSTALLED_APPS={"append": "debug_toolbar"},
        MIDDLEWARE={"prepend": "debug_toolbar.middleware.DebugToolbarMiddleware"},
    ).enable()
    override_settings(
        ROOT_URLCONF=__name__,
        DEBUG_TOOLBAR_PANELS=["django_l2cache.panels.L2CachePanel"],
        DEBUG_TOOLBAR_CONFIG={"SHOW_TOOLBAR_CALLBACK": lambda request: True, "RENDER_PANELS": False},
    ).enable()
    with mock.patch("django_l2cache.panels.MAX_LISTED", max_listed):
        page = (async_to_sync(AsyncClient().get) if "async" in address else Client().get)(address).text
    assert not signals.cache_hit.receivers
    [(kind, found)] = re.findall(r'data-(request|store)-id="(\w+)"', page)  # "store" in old releases.
    response = Client().get("/debug/render_panel/", {f"{kind}_id": found, "panel_id": "L2CachePanel"})
    return page, response.json()["content"]


def test_it_lists_the_reads_of_this_request_alone(new_process):
    page, panel = new_process().run(browse, "/", max_listed=500)
    assert "Hits: 2, misses: 2, bypasses: 1" in page
    assert panel.count("First-level hit") == 2
    assert "the queryset is marked nocache(). The code asks for this." in strip_tags(panel)
    assert "&lt;b&gt;" in panel
    assert "<b>" not in panel


def test_under_asgi_and_with_more_reads_than_it_lists(new_process):
    page, panel = new_process().run(browse, "/async/", max_listed=1)
    assert "Hits: 1, misses: 1, bypasses: 0" in page
    assert "not listed: 1" in panel
