"""What is stored, for how long, and how a hit answers."""

import secrets
import threading

import pytest
from django.contrib import messages
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.http import HttpResponse, HttpResponsePermanentRedirect, JsonResponse, StreamingHttpResponse
from django.middleware.csrf import get_token, rotate_token
from django.template import engines
from django.template.response import TemplateResponse
from django.utils.functional import SimpleLazyObject
from django.views.decorators.clickjacking import xframe_options_exempt
from django.views.decorators.http import condition

from django_l2cache import stats
from django_l2cache.middleware import PageCacheMiddleware
from django_l2cache.pages.rules import remedy_for
from django_l2cache.runtime import current
from tests.functions.test_cached import rename, titles
from tests.support.databases import execute
from tests.support.queries import hit, miss
from tests.support.threads import PATIENCE
from tests.testapp.models import Author, Book, Untracked

LISTING = (
    "{{ user.is_authenticated }}{{ messages|length }}{% for book in books %} {{ book.title }}{% endfor %}"
)


def listing(request, source=LISTING):
    return TemplateResponse(
        request, engines["django"].from_string(source), {"books": Book.objects.order_by("pk")}
    )


def plain(request):
    return HttpResponse("plain")


def test_a_page_lasts_until_a_row_that_it_read_changes(every_site):
    every_site.serve(listing)
    first, second = miss(every_site.get), hit(every_site.get)
    assert first.content == second.content == b"False0 Alpha Beta Gamma"
    assert {**first.headers, "Age": "", "Cache-Status": ""} == {
        **second.headers,
        "Age": "",
        "Cache-Status": "",
    }
    Author.objects.update(age=1)
    assert (hit(every_site.text), every_site.runs) == ("False0 Alpha Beta Gamma", 1)
    rename()
    assert miss(every_site.text) == hit(every_site.text) == "False0 Renamed Beta Gamma"


def test_a_write_while_the_page_is_made_leaves_nothing_stale(new_site, other):
    def view(request):
        title = titles()[0]
        other.run(rename) if site.runs == 1 else None
        return HttpResponse(title)

    (site := new_site()).serve(view)
    assert (site.text(), site.text(), site.text(), site.runs) == ("Alpha", "Renamed", "Renamed", 2)


def test_atomic_requests(every_site, monkeypatch):
    monkeypatch.setitem(every_site.settings.DATABASES["default"], "ATOMIC_REQUESTS", True)
    every_site.serve(listing)
    assert miss(every_site.text) == hit(every_site.text)
    assert every_site.runs == 1


@pytest.mark.parametrize("pattern", ["^/private/", "^private/", "^admin/|^private/"])
def test_a_timeout_and_excluded_paths(new_site, pattern):
    (site := new_site()).serve(plain, pages={"EXCLUDE": [pattern]})
    assert [site.get(path) and site.runs for path in ["/private/"] * 2 + ["/a/private/"] * 2] == [1, 2, 3, 3]
    site.serve(plain, pages={"TIMEOUT": 1e-9})
    assert [site.get() and site.runs for _ in range(2)] == [4, 5]


def test_the_middleware_opts_no_query_in(new_site):
    (site := new_site()).serve(listing, USE_CACHE=False)
    assert miss(site.text) == miss(site.text)
    assert site.reasons() == {"not_opted_in: "}


def test_the_middleware_needs_its_setting(database):
    with pytest.raises(ImproperlyConfigured, match="PAGES"):
        PageCacheMiddleware(plain)


@pytest.mark.parametrize(
    ("visit", "reason"),
    [
        ({"method": "put"}, "is a PUT"),
        ({"if_match": "*"}, "has If-Match or If-Unmodified-Since"),
        ({"cookies": {"messages": "x"}}, "has messages"),
        ({"authorization": "Bearer x"}, "has credentials in HTTP_AUTHORIZATION"),
    ],
)
def test_a_personal_request_is_neither_served_nor_stored(site, visit, reason):
    site.serve(lambda request: HttpResponse(str(site.runs)))
    assert [site.text(**visit), site.text(), site.text(**visit), site.text()] == ["1", "2", "3", "2"]
    assert site.reasons() == {f"page_request: {reason}"}
    assert remedy_for("page_request", reason)


def with_cookie(request):
    response = HttpResponse()
    response.set_cookie("seen", "1")
    return response


def having(**headers):
    return lambda request: HttpResponse(headers={k.replace("_", "-"): v for k, v in headers.items()})


def doing(action):
    return lambda request: (action(request), HttpResponse())[1]


def showing_a_message(request):
    messages.info(request, "Hello")
    return listing(request, "{% for message in messages %}{{ message }}{% endfor %}")


UNSHARED = {
    "page_response: sets the cookie seen": with_cookie,
    "page_response: has the header Set-Cookie": having(Set_Cookie="seen=1"),
    "page_response: has Cache-Control: private": having(Cache_Control='max-age=5, Private="X-Name"'),
    "page_response: has Cache-Control: no-store": having(Cache_Control="no-store"),
    "page_response: has Cache-Control: no-cache": having(Cache_Control='public, no-cache="X-Name"'),
    "page_response: has expired already, by its max-age, s-maxage or Expires": having(Expires="0"),
    "page_response: has status 202": lambda request: HttpResponse(status=202),
    "page_response: has status 302": lambda request: HttpResponse(status=302),
    "page_response: has status 403": lambda request: HttpResponse(status=403),
    "side_effect: rotates the CSRF secret": doing(
        lambda request: (rotate_token(request), get_token(request))
    ),
    "page_response: has Vary: *": having(Vary="*"),
    "page_response: has a CSP nonce": having(Content_Security_Policy="script-src 'nonce-abc'"),
    "page_response: streams": lambda request: StreamingHttpResponse(),
    "page_response: has status 503": lambda request: HttpResponse(status=503),
    "page_response: has status 429": lambda request: HttpResponse(status=429),
    "page_request: has messages": showing_a_message,
    "page_request: has its session changed": doing(lambda request: request.session.update({"seen": 1})),
    "page_request: has its body read": doing(lambda request: request.body),
    "body_writes: ": doing(lambda request: Author.objects.update(age=1)),
    "no_namespace: testapp.Untracked": doing(lambda request: Untracked.objects.count()),
    "raw_sql: ": doing(lambda request: execute("SELECT 1")),
}


@pytest.mark.parametrize("reason", UNSHARED)
def test_a_response_that_cannot_be_shared_is_not_stored(site, reason):
    site.serve(UNSHARED[reason])
    assert "ETag" not in site.get() and "ETag" not in site.get()
    assert (site.runs, site.reasons()) == (2, {reason})
    assert bool(remedy_for(*reason.split(": ", 1))) == reason.startswith("page_")


def nonces(get_response):
    def middleware(request):
        request.csp_nonce = SimpleLazyObject(secrets.token_hex)
        return get_response(request)

    return middleware


def test_only_a_page_that_uses_the_nonce_is_not_stored(every_site):
    def view(request):
        return HttpResponse(request.csp_nonce.upper() if request.GET else "")

    every_site.serve(view, [f"{__name__}.nonces"])
    assert every_site.text("/?use") != every_site.text("/?use")
    assert (every_site.text(), every_site.text(), every_site.runs) == ("", "", 3)


def test_a_hit_keeps_the_status_and_the_headers_but_those_of_one_exchange(site):
    @xframe_options_exempt
    def view(request):
        headers = {"X-Kind": "a", "X-Request-ID": "1", "Server-Timing": "db", "X-RateLimit-Remaining": "9"}
        return (
            HttpResponsePermanentRedirect("/new/", headers=headers)
            if request.GET
            else JsonResponse({}, status=404)
        )

    site.serve(view, ["django.middleware.clickjacking.XFrameOptionsMiddleware"])
    moved, missing = [(site.get(path), site.get(path))[1] for path in ("/?moved", "/")]
    assert (moved.status_code, moved.url, missing.status_code, missing.json()) == (301, "/new/", 404, {})
    assert [name for name in moved.headers if name.startswith(("X-", "Server"))] == ["X-Kind"]
    assert site.runs == 2


def test_head_and_get_have_pages_of_their_own(site):
    site.serve(
        lambda request: HttpResponse("text" * (request.method == "GET"), headers={"X-By": request.method})
    )
    for _ in range(2):
        assert (site.get(method="head")["X-By"], site.text()) == ("HEAD", "text")
    assert site.runs == 2


def test_a_matching_etag_gets_304_until_the_page_changes(every_site):
    every_site.serve(listing)
    etag = every_site.get()["ETag"]
    unchanged = hit(lambda: every_site.get(if_none_match=f'"other", W/{etag}'))
    assert (unchanged.status_code, unchanged.content, unchanged["ETag"]) == (304, b"", etag)
    assert every_site.get(if_none_match='"other"').status_code == 200
    Book.objects.update(pages=1)
    assert miss(lambda: every_site.get(if_none_match=etag)).status_code == 304
    rename()
    assert every_site.get(if_none_match=etag).status_code == 200


def test_a_304_leaves_the_pages_policies_as_they_are(site):
    view = xframe_options_exempt(lambda request: HttpResponse("a", headers={"Referrer-Policy": "origin"}))
    outer = ["security.SecurityMiddleware", "clickjacking.XFrameOptionsMiddleware"]
    site.serve(view, [f"django.middleware.{name}" for name in outer])
    answer = site.get(if_none_match=site.get()["ETag"])
    assert (answer.status_code, answer["Referrer-Policy"], site.runs) == (304, "origin", 1)
    assert "X-Frame-Options" not in answer and "Content-Type" not in answer


def test_a_views_own_conditions_hold_on_a_hit_and_its_304_is_not_stored(site):
    site.serve(condition(etag_func=lambda request: "v1")(plain))
    statuses = [site.get(**asks).status_code for asks in [{"if_none_match": '"v1"'}, {}, {}] * 2]
    assert (statuses, site.get(if_match='"v0"').status_code, site.runs) == ([304, 200, 200] * 2, 412, 3)


def test_a_date_proves_nothing_unless_the_view_goes_by_it(site):
    date = "Mon, 05 Jan 2026 12:00:00 GMT"
    site.serve(having(Last_Modified=date))
    assert [site.get(if_modified_since=date).status_code for _ in range(2)] == [200, 200]
    assert site.runs == 1


def test_many_urls_stay_within_max_bytes(new_site):
    (site := new_site()).serve(lambda request: HttpResponse(b"x" * 2000), MAX_BYTES=50_000)
    for number in range(30):
        site.get(f"/{number}/?{'q' * 2000}")
    figures = stats()["library"]
    assert figures.bytes <= 50_000 and 5 <= figures.size <= 50_000 // 4000


def test_with_blocking_one_of_many_visitors_makes_the_page(new_site):
    arrived, found = threading.Semaphore(0), []
    site = new_site()
    site.serve(
        lambda request: HttpResponse(str(all(arrived.acquire(timeout=PATIENCE) for _ in range(4)))),
        BLOCKING=True,
        BLOCKING_TIMEOUT=PATIENCE,
    )
    blocking = current().caches["library"].blocking
    claim = blocking.claim
    blocking.claim = lambda key: (claim(key), arrived.release())[0]

    def visit():
        found.append(site.text())
        connections.close_all()

    threads = [threading.Thread(target=visit) for _ in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert (found, site.runs) == (["True"] * 4, 1)


def test_nobody_waits_for_a_page_that_was_not_stored(new_site):
    (site := new_site()).serve(with_cookie, BLOCKING=True)
    blocking, claims = current().caches["library"].blocking, []
    claim = blocking.claim
    blocking.claim = lambda key: claims.append(key) or claim(key)
    site.get("/unstored/"), site.get("/unstored/")
    assert (site.runs, len(claims)) == (2, 1)


@pytest.mark.store("redis")
def test_a_new_process_takes_the_page_from_redis(new_site):
    def view(request):
        return HttpResponse(titles()[0] + request.COOKIES.get("theme", ""))

    site = new_site()
    for _ in range(2):  # Each time with empty chains.
        site.serve(view)
        assert (site.text(), site.text(cookies={"theme": "!"}), site.runs) == ("Alpha", "Alpha!", 2)
