"""RFC 9111, Cache-Status, the middleware above the cache, and the rule that two renderings must agree."""

import gzip
import itertools
import secrets
import threading
import time

import pytest
from django.core.exceptions import PermissionDenied
from django.db import connections
from django.http import HttpResponse
from django.middleware.csrf import get_token
from django.utils import timezone
from django.utils.deprecation import MiddlewareMixin
from django.utils.http import http_date

from django_l2cache import stats
from django_l2cache.engine import freshness
from django_l2cache.pages import calls, history
from django_l2cache.pages.explaining import explain_url
from django_l2cache.runtime import current
from tests.functions.test_cached import rename, titles
from tests.pages.conftest import MIDDLEWARE, is_hit
from tests.pages.test_lifetime import having, plain, with_cookie
from tests.support.threads import PATIENCE
from tests.testapp.models import Book


@pytest.fixture
def wait(monkeypatch):
    def skip(seconds):
        for module in (freshness, calls):
            monkeypatch.setattr(module, "monotonic", lambda before=module.monotonic: before() + seconds)

    return skip


@pytest.mark.parametrize(
    "headers",
    [
        lambda: {"Cache_Control": "public, max-age=100"},
        lambda: {"Cache_Control": 'max-age=200, S-Maxage="100"'},
        lambda: {"Cache_Control": "max-age=100", "Expires": "0"},
        lambda: {"Cache_Control": "max-age=150", "Age": "50"},
        lambda: {"Expires": http_date(time.time() + 100)},
    ],
)
def test_a_page_lives_no_longer_than_it_says_and_a_hit_tells_its_age(site, wait, headers):
    site.serve(having(**headers()))
    site.warm()
    wait(60)
    later = site.get()
    assert is_hit(later) and 60 <= int(later["Age"]) - int(headers().get("Age", 0)) < 95
    wait(41)
    assert not is_hit(site.get())


@pytest.mark.parametrize("value", ["max-age=0", "s-maxage=0, max-age=60", "max-age=soon", "max-age=-1"])
def test_a_page_that_says_it_is_stale_is_not_stored(site, value):
    site.serve(having(Cache_Control=value))
    assert not any(is_hit(site.get()) for _ in range(3))


def test_only_a_max_age_lets_a_page_read_the_clock(site):
    site.serve(lambda request: HttpResponse(timezone.now().tzname(), headers=request.GET.dict()))
    assert not any(is_hit(site.get()) for _ in range(3))
    assert site.warm("/?Cache-Control=max-age%3D60").text == "UTC"


def adding_notice(get_response):
    def middleware(request):
        response = get_response(request)
        response.content += titles()[0].encode()
        return response

    return middleware


def test_an_added_etag_stands_for_the_whole_response(site):
    site.stock.insert(0, "django.middleware.http.ConditionalGetMiddleware")
    site.serve(plain)
    site.settings.MIDDLEWARE.insert(0, f"{__name__}.adding_notice")
    site.settings.MIDDLEWARE = sorted(site.settings.MIDDLEWARE, key=lambda path: "Conditional" not in path)
    etag = site.warm()["ETag"]
    rename()
    assert site.text(if_none_match=etag) == "plainRenamed"


def test_an_added_etag_stands_for_the_headers_too(site):
    site.serve(lambda request: HttpResponse("text", headers={"X-Title": titles()[0]}))
    etag = site.warm()["ETag"]
    rename()
    assert site.get(if_none_match=etag).status_code == 200


class Limiter(MiddlewareMixin):
    answers = iter(())

    def process_request(self, request):
        request.META["opentelemetry.span"] = threading.Lock()

    def process_view(self, request, view, args, kwargs):
        assert request.META["opentelemetry.span"] and view is request.resolver_match.func
        if (answer := next(self.answers)) is PermissionDenied:
            raise answer
        return answer


class NeedingUser(MiddlewareMixin):
    def process_view(self, request, view, args, kwargs):
        assert request.user


@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
def test_middleware_above_the_cache_gets_its_process_view(real_site, monkeypatch, protocol):
    (site := real_site("middleware", protocol)).serve(plain)
    site.settings.MIDDLEWARE = [f"{__name__}.Limiter", *site.settings.MIDDLEWARE]
    answers = [
        HttpResponse("wait"),
        HttpResponse("wait"),
        None,
        None,
        None,
        HttpResponse("wait"),
        PermissionDenied,
    ]
    monkeypatch.setattr(Limiter, "answers", iter(answers))
    assert [site.text() for _ in range(6)] == ["wait", "wait", "plain", "plain", "plain", "wait"]
    assert (site.get().status_code, site.runs) == (403, 2)


def test_a_hook_above_the_cache_that_needs_inner_middleware_forbids_storing(real_site):
    (site := real_site()).serve(plain)
    site.settings.MIDDLEWARE = [f"{__name__}.NeedingUser", *site.settings.MIDDLEWARE]
    assert [site.text() for _ in range(4)] == ["plain"] * 4
    assert site.reasons() == {"page_request: has its attribute user read by process_view() above the cache"}


def test_cache_status_and_each_request_is_counted_once(real_site, settings):
    (site := real_site()).serve(
        lambda request: HttpResponse(request.GET.get("q")), pages={"EXCLUDE": ["^/x"]}
    )
    visits = [{}, {}, {}, {"path": "/?q=1"}, {"method": "post"}, {"path": "/x"}]
    statuses = [site.get(**visit)["Cache-Status"].partition("; ttl=")[0] for visit in visits]
    kinds = ["fwd=uri-miss", "fwd=uri-miss; stored", "hit", "fwd=vary-miss", "fwd=method", "fwd=bypass"]
    assert statuses == [f"l2cache; {kind}" for kind in kinds]
    pages = current().namespaces["library"].counters.models["pages"]
    assert (pages.hits, pages.misses, pages.bypasses) == (1, 3, 2)
    settings.DEBUG = True
    assert site.get("/x")["Cache-Status"] == 'l2cache; fwd=bypass; detail="the request is excluded"'


NUMBERS = itertools.count(1000)


@pytest.mark.parametrize(
    ("view", "part"),
    [
        (lambda request: HttpResponse(secrets.token_hex()), "body"),
        (lambda request: HttpResponse(headers={"X-Guest": secrets.token_hex()}), "header X-Guest"),
        (lambda request: HttpResponse(Book.objects.filter(pages=next(NUMBERS)).count()), "queries"),
    ],
)
def test_a_page_whose_renderings_differ_is_not_stored(real_site, view, part):
    (site := real_site()).serve(view)
    assert not any(is_hit(site.get()) for _ in range(4))
    assert site.reasons() == {f"page_response: differs in its {part} from one rendering to the next"}


def test_a_page_that_an_edit_makes_random_is_not_stored(real_site):
    (site := real_site()).serve(lambda request: HttpResponse(titles()[0] == "Alpha" or secrets.token_hex()))
    site.warm()
    rename()
    assert len({site.text() for _ in range(4)}) == 4


def test_a_request_id_that_is_read_keeps_every_copy_out_and_is_named(real_site):
    (site := real_site()).serve(lambda request: HttpResponse(request.headers["X-Id"] and "text"))
    for number in range(history.TRIES + 1):
        site.get(x_id=f"id{number}")
    assert stats()["library"].size == 0
    assert site.reasons() == {"page_request: has another value each time for header x-id"}


def test_compressed_renderings_agree_in_spite_of_their_random_padding(real_site):
    (site := real_site()).serve(
        lambda request: HttpResponse("text" * 200), ["django.middleware.gzip.GZipMiddleware"]
    )
    assert gzip.decompress(site.warm(accept_encoding="gzip").content) == site.warm().content


def test_with_blocking_two_of_many_visitors_make_the_page(real_site):
    arrived = threading.Semaphore(0)
    site = real_site()
    # Each rendering goes on when all who have no page yet are waiting for it.
    site.serve(
        lambda request: HttpResponse(all(arrived.acquire(timeout=PATIENCE) for _ in range(6 - site.runs))),
        BLOCKING=True,
        BLOCKING_TIMEOUT=PATIENCE,
    )
    blocking, found = current().caches["library"].blocking, []
    claim = blocking.claim
    blocking.claim = lambda key: (claim(key), arrived.release())[0]

    def visit():
        found.append(site.text())
        connections.close_all()

    threads = [threading.Thread(target=visit) for _ in range(5)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert (found, site.runs) == (["True"] * 5, 2)


def test_the_audit_finds_a_page_that_reads_a_global_and_in_the_end_gives_it_up(real_site):
    state = {"text": 0}
    (site := real_site()).serve(lambda request: HttpResponse(state["text"]))
    current().audits.is_due = lambda: True
    current().audits.countdown = 0
    for number in range(1, history.MAX_MISMATCHES + 1):
        assert [site.text() for _ in range(3)] == [str(number - 1)] * 3
        state["text"] = number
        assert (site.text(), stats()["library"].mismatches) == (str(number), number)
    site.get()
    assert site.reasons() == {"page_response: was found wrong by the audit 3 times"}


def test_the_audit_raises_no_false_alarm_for_tokens_or_broken_cookies(real_site):
    site = real_site()
    site.serve(lambda request: HttpResponse(get_token(request) if request.path == "/form" else ""), AUDIT=1)
    for path in ("/", "/form"):
        for cookies in ({}, {}, {}, {"csrftoken": "broken"}, {"sessionid": "short"}):
            response = site.get(path, cookies=cookies)
            assert not is_hit(response) and "ETag" not in response
    assert (stats()["library"].audits, stats()["library"].mismatches) == (6, 0)


def test_why_lists_what_a_stored_page_read(real_site):
    real_site().serve(lambda request: HttpResponse(f"{titles()}{request.GET['q']}{request.user}"))
    text = "\n".join(explain_url("/books/?q=1&gclid=2"))
    assert "status 200" in text and "Stored until something that it read changes" in text
    assert all(each in text for each in ("query parameter q", "session key _auth_user_id", "testapp_book"))
    assert "gclid" not in text.partition("\n")[2]


def test_why_names_the_cause_the_line_and_the_remedy_of_a_refusal(site):
    site.serve(with_cookie)
    text = "\n".join(explain_url("https://localhost/"))
    assert "Not stored: the response sets the cookie seen." in text and "Remedy: Do that only" in text
    assert f"test_lifetime.py:{with_cookie.__code__.co_firstlineno + 2}" in text


def test_why_says_if_no_cache_covers_a_url_or_the_url_is_wrong(real_site):
    (site := real_site()).serve(plain)
    site.settings.MIDDLEWARE = [each for each in site.settings.MIDDLEWARE if each != MIDDLEWARE]
    assert "No page cache covers it" in explain_url("/")[1]
    with pytest.raises(ValueError, match="neither a path"):
        explain_url("about")
