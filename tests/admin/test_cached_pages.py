"""Whole pages, as the admin, the command and Prometheus show them."""

import json
import re
from io import StringIO
from urllib.parse import quote

import pytest
from django.contrib import admin
from django.core.management import CommandError, call_command
from django.http import HttpResponse
from django.test import Client
from django.urls import path, re_path

import django_l2cache
from django_l2cache.monitoring.fields import KEPT_PER_NAMESPACE
from django_l2cache.monitoring.figures import read_totals
from django_l2cache.runtime import current
from tests.admin.pages import link_in, scraped, stats, text_of, url
from tests.support.figures import read_book, report
from tests.testapp.models import Tag


def book(request):
    return HttpResponse(f"<h1>{read_book()}</h1> {request.headers.get('X-Theme')} {request.GET.get('sort')}")


def personal(request):
    response = HttpResponse()
    response.set_cookie("seen", "1")
    return response


urlpatterns = [path("admin/", admin.site.urls), re_path("^reset/", personal), re_path("", book)]


@pytest.fixture
def visit(staff, configure, settings):
    configure(PAGES={"NAMESPACE": "library", "EXCLUDE": ["^/admin/", "^/live/"]})
    settings.MIDDLEWARE = ["django_l2cache.middleware.PageCacheMiddleware", *settings.MIDDLEWARE]
    settings.ROOT_URLCONF = __name__

    def visit(address, times=1, **headers):
        for _ in range(times):
            assert Client().get(address, headers=headers).status_code == 200

    return visit


def test_without_pages_it_says_how_to_cache_them(operator):
    assert "PageCacheMiddleware first in MIDDLEWARE" in text_of(operator.get(url("pages")))


def test_pages_are_listed_with_why_some_are_not_stored(visit, operator):
    visit("/shelf/", times=4)
    visit("/reset/secret/", times=2)
    operator.get(url("pages"))
    text = text_of(operator.get(url("pages")))
    assert "Hit ratio 28.5% Requests 7 Hits 2 Misses 4 Went past the cache 1" in text, (
        "the admin's own is one"
    )
    assert re.search(r"Time saved /shelf/ library 4 50.0% [\d.]+ m?s Pages that were not stored", text)
    assert re.search(
        "× 2 page /reset/secret/ the response sets the cookie seen Do that only .*? library 2", text
    )
    assert "page /admin/django_l2cache/namespace/pages/ the request is excluded" in text
    assert "testapp.Book" not in text
    assert "Pages See each page 8 25.0%" in text_of(operator.get(url("change", "library")))


def test_the_command_and_prometheus_have_pages_too(visit):
    visit("/shelf/", times=4)
    visit("/reset/secret/", times=2)
    assert stats().endswith(
        "Not stored in library: page_response 2\n"
        "Pages in library: hits 2, misses 4, bypasses 0\n"
        "  page /shelf/: hits 2, misses 2, bypasses 0\n"
        "  page /reset/secret/: not stored 2, as the response sets the cookie seen\n"
        "Running processes: 1\n"
    )
    pages = json.loads(stats("--json"))["namespaces"]["library"]["pages"]
    assert (pages["hits"], pages["busiest"]["/shelf/"]["hits"]) == (2, 2)
    assert [case["reason"] for case in pages["not_stored"]] == ["page_response"]
    text = scraped()
    assert 'l2cache_page_hits_total{cache_namespace="library"} 2.0' in text
    assert 'l2cache_not_stored_total{cache_namespace="library",reason="page_response"} 2.0' in text
    assert "secret" not in text


def test_an_entry_shows_its_address_and_what_it_varies_by(visit, operator):
    visit("/shelf/?sort=title", times=2, x_theme="dark")
    text = text_of(operator.get(url("entries"), {"q": "page /shelf/"}))
    assert "1 entry" in text
    assert re.search(r"Page #\w{6} GET http://testserver/shelf/\?sort=title Varies by .*x.theme", text, re.I)
    assert "Value 200 OK, text/html; charset=utf-8: <h1>Alpha</h1> dark" in text


def test_paths_need_the_permission_to_inspect(visit, staff):
    visit("/secret/", times=2)
    visit("/reset/secret/")
    viewer = staff("view")
    for page in (*map(url, ["changelist", "pages", "uncached", "entries"]), url("change", "library")):
        assert not re.search("secret[^s]", viewer.get(page).text)
    assert re.search(
        "pages the response sets the cookie seen .*? library 1", text_of(viewer.get(url("pages")))
    )
    assert viewer.get(url("entries"), {"q": "secret"}).context["rows"] == []
    assert len(viewer.get(url("entries"), {"q": "page"}).context["rows"]) >= 1


def test_a_path_stays_text(visit, operator):
    for start in ("/", "/reset/"):
        visit(start + quote("<i>a.b\x1b[2J\n\0"), times=2)
    for page in map(url, ["pages", "uncached", "entries"]):
        response = operator.get(page)
        assert "<i>" not in response.text
        assert "/<i>a.b" in text_of(response)
    assert stats().count(r"/<i>a.b\x1b[2J\n\x00") == 2


def test_many_pages_do_not_crowd_out_the_queries(visit):
    for number in range(KEPT_PER_NAMESPACE + 5):
        visit(f"/{number}/", times=2)
    list(Tag.objects.all())
    models = [model for model, _ in read_totals().namespaces["library"].queries]
    assert (models.count("pages"), models.count("testapp.Tag")) == (KEPT_PER_NAMESPACE, 1)


def test_the_hit_ratio_is_out_of_all_requests(visit):
    visit("/shelf/", times=5)
    visit("/live/", times=2)
    Client().post("/shelf/")
    visit("/reset/", times=40)  # After a few tries it goes straight past the cache.
    pages = json.loads(stats("--json"))["namespaces"]["library"]["pages"]
    assert pages["hits"] + pages["misses"] + pages["bypasses"] == 48
    assert read_totals().overall.pages.hit_ratio == pages["hits"] / 48 > 0
    assert f'l2cache_page_bypasses_total{{cache_namespace="library"}} {pages["bypasses"]}.0' in scraped()


@pytest.mark.parametrize("words", ["/live/café", "http://testserver/live/caf%C3%A9?page=2"])
def test_an_excluded_page_is_found_by_its_path(visit, operator, words):
    visit("/shelf/", times=3)
    visit("/live/café")
    text = text_of(operator.get(url("pages"), {"q": words}))
    assert "page /live/café the request is excluded" in text
    assert "never caches /live/café, as it matches ^/live/ in EXCLUDE" in text
    assert "/shelf/" not in text


def test_a_search_for_a_path_needs_the_permission_to_inspect(visit, staff):
    visit("/secret/", times=3)
    viewer = staff("view")
    viewer.get(url("pages"))  # The admin's own page is listed from its second request on.
    found, missing = (viewer.get(url("pages"), {"q": words}).context for words in ("secret", "other"))
    assert found["rows"] == found["pages"] == []
    assert [group.reason for group in found["uncached"]] == [group.reason for group in missing["uncached"]]


@pytest.mark.parametrize("address", ["/shelf/", "/a%20b/caf%C3%A9/it's%5C%22", "/" + "x" * 300])
def test_the_link_of_a_page_finds_it_whether_or_not_this_process_holds_it(visit, operator, address):
    visit(address, times=3)
    link = url("pages") + link_in(operator.get(url("pages")), "?q=")
    found = operator.get(link).context
    assert ([page.counts.reads for page in found["pages"]], len(found["rows"])) == ([3], 1)
    [listed] = found["rows"]
    for words in (listed["summary"], f"http://testserver{address}"):
        assert [row["key"] for row in operator.get(url("entries"), {"q": words}).context["rows"]] == [
            listed["key"]
        ]

    current().caches["library"].outermost.clear()
    response = operator.get(link)
    assert [page.counts.reads for page in response.context["pages"]] == [3]
    assert "holds none" in text_of(response)


def test_the_time_saved_is_the_sum_of_the_table_below_it(visit, operator, configure, settings):
    read_book(times=2)
    report()
    configure(PAGES=settings.L2CACHE["PAGES"], SIZE=999)
    for number in range(30):
        visit(f"/{number}/", times=3)
    for number in range(12):
        count = django_l2cache.cached("library")(lambda: 1)
        assert count() == count()
        assert len({Tag.objects.extra(where=[f"{number} >= 0"]).count() for _ in range(2)}) == 1

    for page in (url("changelist"), url("change", "library")):
        response = operator.get(page)
        shown, others = response.context, dict(response.context["other_savings"])
        assert list(others) == ["Functions and fragments", "Pages", "Under other settings"]
        assert all(re.search(rf"{label} [\d.]+ m?s", text_of(response)) for label in others)
        listed = sum(each.use.seconds_saved for each in shown["used"]) + sum(others.values())
        assert listed == pytest.approx(shown["figures"].seconds_saved, abs=1e-6)
    listed = sum(counts.seconds_saved for _, _, counts in shown["queries"]) + shown["unlisted"]
    assert listed == pytest.approx(shown["figures"].seconds_saved, abs=1e-6)
    assert "All other queries" in text_of(response)

    response = operator.get(url("pages"))
    listed = (
        sum(page.counts.seconds_saved for page in response.context["pages"]) + response.context["unlisted"]
    )
    assert listed == pytest.approx(response.context["total"].seconds_saved, abs=1e-6)
    assert "All other pages" in text_of(response)


def why(*arguments):
    call_command("l2cache", "why", *arguments, stdout=(output := StringIO()))
    return output.getvalue()


def test_why_says_what_a_page_read_and_whether_it_is_stored(visit):
    assert re.search(
        r"status 200.*Stored until.*Tables read:\s+testapp_book", why("http://testserver/a/"), re.S
    )
    assert re.search(r"Not stored: the response sets the cookie seen.*Remedy: Do that", why("/reset/"), re.S)
    assert json.loads(why("/live/", "--json"))["lines"] == why("/live/").splitlines()
    assert "\x1b" not in why("/\x1b[2J")
    for arguments, message in [((), "one URL"), (("/a/", "/b/"), "one URL"), (("about",), "neither a path")]:
        with pytest.raises(CommandError, match=message):
            why(*arguments)
