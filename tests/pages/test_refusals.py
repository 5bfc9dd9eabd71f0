"""Pages that only look fit to share, and what a page that is never stored costs."""

import random
from datetime import UTC, datetime

import pytest
from django.core.handlers.wsgi import WSGIRequest
from django.db import OperationalError
from django.http import HttpResponse
from django.middleware.csrf import rotate_token
from django.test import RequestFactory
from django.utils.translation import activate, deactivate, get_language
from django.views.decorators.http import condition

from django_l2cache import cached_view, stats
from django_l2cache.api import evict
from django_l2cache.engine.recorder import current_recorder
from django_l2cache.functions import calls
from django_l2cache.pages import history
from django_l2cache.runtime import current
from tests.engine.interrupts.test_instructions import SAMPLE, SoftLimit, Timeout, interrupted
from tests.functions.test_cached import rename, titles
from tests.pages.test_lifetime import doing, plain, with_cookie
from tests.support.queries import hit, miss
from tests.testapp.models import Book

cache = cached_view("library")


def test_a_body_that_a_cached_view_reads_counts_for_the_page_around_it(new_site):
    (site := new_site()).serve(cache(lambda request: HttpResponse(request.body)))
    texts = [site.client().generic("GET", "/", body).content for body in ("mine", "your")]
    assert texts == [b"mine", b"your"]


@pytest.mark.parametrize("is_inner_stored", [False, True])
def test_the_conditions_of_a_cached_view_hold_for_the_page_around_it(new_site, is_inner_stored):
    changed = condition(last_modified_func=lambda request: datetime(2026, 1, 5, tzinfo=UTC))
    (site := new_site()).serve(cache(changed(plain)))
    site.get()
    if is_inner_stored:
        chain = current().caches["library"]
        evict(next(key for key in chain.keys() if " " not in key.context[1]).digest())  # noqa: SIM118
        site.get()
    assert (site.get(if_modified_since="Mon, 05 Jan 2026 12:00:00 GMT").status_code, site.runs) == (
        304,
        1 + is_inner_stored,
    )


def test_each_visitor_of_a_view_that_rotates_the_token_gets_a_cookie(site):
    site.serve(doing(rotate_token))
    assert "csrftoken" in site.get().cookies and "csrftoken" in site.get().cookies


def tagging(get_response):
    def middleware(request):
        request.tags, request.robots = [], "all"
        response = get_response(request)
        response["X-Marks"] = request.tags, request.robots, hasattr(request, "is_new"), get_language()
        response["X-Marks"] += request.META.get("mark", "")
        deactivate()
        return response

    return middleware


MARKS = {
    "new": lambda request: setattr(request, "is_new", True),
    "replaced": lambda request: setattr(request, "robots", "noindex"),
    "added to": lambda request: request.tags.append("books"),
    "in META": lambda request: request.META.update(mark="new"),
    "language": lambda request: activate("fr"),
}


@pytest.mark.parametrize("mark", MARKS.values(), ids=MARKS)
def test_middleware_gets_what_the_view_leaves_for_it(every_site, mark):
    every_site.serve(doing(mark), [f"{__name__}.tagging"])
    assert every_site.get()["X-Marks"] == every_site.get()["X-Marks"]
    assert every_site.runs == (1 if every_site.way == "middleware" else 2)


def test_what_a_view_keeps_on_the_request_for_itself_is_no_mark(site):
    def view(request):
        request._titles, request.current_app = titles(), "shop"
        return HttpResponse(f"{request._titles[0]}{request.tags}{request.accepts('text/html')}")

    site.serve(view, [f"{__name__}.tagging"])
    assert (miss(site.text), hit(site.text), site.runs) == ("Alpha[]True", "Alpha[]True", 1)


class Late(HttpResponse):
    def render(self):
        self.content = titles()[0]
        return self


def test_a_response_that_renders_itself_later_is_not_stored_empty(site):
    site.serve(lambda request: Late())
    assert (site.text(), site.text()) == ("Alpha", "Alpha")


def test_a_request_that_is_given_another_class(new_site):
    class Mine(WSGIRequest):
        pass

    def view(request):
        request.__class__ = Mine
        return HttpResponse(request.headers.get("X-Theme"))

    (site := new_site()).serve(view)
    assert [site.text(x_theme=theme) for theme in ("dark", "light")] == ["dark", "light"]


def test_a_page_that_needs_no_database_is_served_while_that_is_down(site, monkeypatch):
    def fail(*args):
        raise OperationalError

    site.serve(plain)
    monkeypatch.setattr(calls, "check_cacheable", fail)
    assert (site.text(), site.reasons()) == ("plain", {"connection_state: has raised an error"})


def test_a_page_that_is_refused_again_and_again_is_only_tried_now_and_then(new_site):
    (site := new_site()).serve(lambda request: views[0](request))
    views = [with_cookie]
    for _ in range(history.THEN_ONE_IN):
        assert "seen" in site.get().cookies
    assert stats()["library"].misses == history.TRIES
    assert list(current().namespaces["library"].counters.uncached.values()) == [history.THEN_ONE_IN]
    views[0] = plain
    assert (site.text(), site.text(), site.runs) == ("plain", "plain", history.THEN_ONE_IN + 1)


def test_visitors_whose_page_is_refused_cost_the_others_no_hit(new_site):
    (site := new_site()).serve(
        lambda request: (plain if request.COOKIES.get("seen") else with_cookie)(request)
    )
    for _ in range(history.TRIES + 1):
        site.get(), site.get(cookies={"seen": "1"})
    assert site.runs == history.TRIES + 2


def test_an_interruption_leaves_no_claim_and_no_recording_and_the_request_as_it_was(library, configure):
    configure(BLOCKING=True)
    view = cache(lambda request: HttpResponse(titles()[0] + request.headers.get("X-Theme", "")))

    def attempt(at, kind):
        Book.objects.filter(pk=1).update(title="Alpha")
        request = RequestFactory().get("/")
        outcome = interrupted(lambda: view(request), at, kind)
        assert (type(request), type(request.META)) == (WSGIRequest, dict), outcome
        return outcome

    total = [attempt(0, SoftLimit)[0] for _ in range(3)][-1]
    chance = random.Random(0)
    for at in chance.sample(range(1, total + 1), min(SAMPLE, total)):
        _, place, has_arrived = attempt(at, chance.choice([SoftLimit, Timeout]))
        assert has_arrived and current_recorder.get() is None, place
        assert not current().caches["library"].blocking._loads, place
        rename()
        request = RequestFactory().get("/", headers={"x-theme": "!"})
        assert view(request).content == b"Renamed!", place
        assert hit(lambda: view(RequestFactory().get("/", headers={"x-theme": "!"}))).content == b"Renamed!"
