"""The first level lasts one request, under WSGI and ASGI. This module is also its own URLconf."""

import asyncio
import json

import pytest
from asgiref.sync import async_to_sync
from asgiref.testing import ApplicationCommunicator
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.db import connection, transaction
from django.http import JsonResponse, StreamingHttpResponse
from django.test import RequestFactory
from django.urls import path

from django_l2cache import bypass, stats
from tests.support.queries import hit, kept, miss, never_cached, refreshed, warm
from tests.support.threads import PATIENCE
from tests.testapp.models import Author, Book

pytestmark = [pytest.mark.usefixtures("library"), pytest.mark.urls(__name__)]


def title():
    return Book.objects.get(pk=1).title


def twice(request):
    return JsonResponse([title(), title()], safe=False)


@transaction.non_atomic_requests
async def twice_async(request):
    return JsonResponse([(await Book.objects.aget(pk=1)).title for _ in range(2)], safe=False)


def streaming(request):
    return StreamingHttpResponse(json.dumps([title(), title()]) for _ in range(1))


def rename(request):
    before = title()
    Book.objects.update(title="Renamed")
    after = title()
    if "fail" in request.GET:
        Author.objects.count()
        raise RuntimeError
    return JsonResponse([before, after], safe=False)


def fail_in_bypass(request):
    title()
    bypass().__enter__()
    raise RuntimeError


urlpatterns = [path(view.__name__, view) for view in (twice, twice_async, streaming, rename, fail_in_bypass)]


def wsgi_get(url):
    response = WSGIHandler()(RequestFactory().get(url).environ, lambda *args: None)
    body = b"".join(response)
    response.close()
    return json.loads(body) if response.status_code == 200 else response.status_code


async def asgi_request(url):
    path, _, query = url.partition("?")
    scope = {"type": "http", "method": "GET", "path": path, "query_string": query.encode()}
    server = ApplicationCommunicator(ASGIHandler(), {**scope, "headers": [(b"host", b"testserver")]})
    await server.send_input({"type": "http.request"})
    start, body = await server.receive_output(PATIENCE), await server.receive_output(PATIENCE)
    await server.wait(PATIENCE)
    return json.loads(body["body"]) if start["status"] == 200 else start["status"]


def asgi_get(url):
    return asyncio.run(asgi_request(url))


servers = pytest.mark.parametrize("get", [wsgi_get, asgi_get])


def counts():
    return stats()["library"].misses, stats()["library"].local_hits


@servers
@pytest.mark.parametrize("url", ["/twice", "/twice_async"])
def test_each_request_starts_with_an_empty_first_level(configure, get, url):
    configure(SIZE=0)
    assert get(url) == get(url) == ["Alpha", "Alpha"]
    assert counts() == (2, 2)
    assert never_cached(title) == "Alpha"


def test_a_connection_that_lasts_keeps_no_first_level(configure, reconnect):
    configure(SIZE=0)
    reconnect(CONN_MAX_AGE=None)
    assert wsgi_get("/twice") == wsgi_get("/streaming") == ["Alpha", "Alpha"]
    assert counts() == (2, 2)


def test_overlapping_requests_share_no_first_level(configure):
    async def many():
        return await asyncio.gather(*(asgi_request("/twice_async") for _ in range(5)))

    configure(SIZE=0)
    assert asyncio.run(many()) == [["Alpha", "Alpha"]] * 5
    assert counts() == (5, 5)


def test_the_test_clients_reset_too(configure, client, async_client):
    configure(SIZE=0)
    for get in (client.get, async_to_sync(async_client.get)) * 2:
        assert get("/twice").json() == ["Alpha", "Alpha"]
    assert counts() == (4, 4)


@servers
def test_a_request_sees_its_own_write(get):
    with refreshed(title):
        assert get("/rename") == ["Alpha", "Renamed"]


@pytest.fixture
def atomic_requests(monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)


@servers
def test_atomic_requests_publish_and_invalidate(atomic_requests, get):
    assert get("/twice") == ["Alpha", "Alpha"]
    assert hit(title) == "Alpha"
    assert get("/rename") == ["Alpha", "Renamed"]
    assert get("/twice") == ["Renamed", "Renamed"]


@servers
def test_an_atomic_request_that_fails_leaves_nothing(atomic_requests, get):
    with kept(title):
        assert get("/rename?fail") == 500
        assert get("/twice") == ["Alpha", "Alpha"]
    assert miss(Author.objects.count) == 3


@servers
def test_a_bypass_left_open_ends_with_its_request(get):
    assert get("/fail_in_bypass") == 500
    assert get("/twice") == ["Alpha", "Alpha"]
    assert stats()["library"].bypasses == {}
    assert warm(title) == "Alpha"
