"""What a function or fragment reads of a request is part of its key."""

import asyncio
from itertools import count

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth import login
from django.contrib.auth.middleware import AuthenticationMiddleware
from django.contrib.auth.models import User
from django.contrib.sessions.backends.db import SessionStore
from django.contrib.sessions.middleware import SessionMiddleware
from django.core.handlers.wsgi import WSGIRequest
from django.template import engines
from django.test import RequestFactory
from django.urls import ResolverMatch
from django.utils.functional import SimpleLazyObject

from django_l2cache import cached
from tests.functions.test_cached import counting, reasons, refusals, runs
from tests.functions.test_jinja2 import environment, tagged

# Nothing here depends on the database or the store, so one combination is enough.
pytestmark = [pytest.mark.usefixtures("database"), pytest.mark.vendor("sqlite"), pytest.mark.store("file")]


def request_for(path="/", session=None, user=None, cookies="", attributes=(), **meta):
    if session or user:
        (earlier := RequestFactory().get("/")).session = SessionStore()
        earlier.session.update(session or {})
        if user:
            login(earlier, User.objects.get_or_create(username=user)[0])
            User.objects.update(last_login=None)
        earlier.session.save()
        cookies += f"; sessionid={earlier.session.session_key}"
    request = RequestFactory().get(path, HTTP_COOKIE=cookies, **meta)
    SessionMiddleware(repr).process_request(request)
    AuthenticationMiddleware(repr).process_request(request)
    vars(request).update(attributes)
    return request


def match(name):
    return {"resolver_match": ResolverMatch(repr, (), {}, url_name=name)}


# An expression, and three requests. The last differs from the first only in what is not read.
READS = {
    "COOKIES.theme": [{"cookies": text} for text in ("theme=a", "theme=b", "theme=a; other=1")],
    "headers.accept": [{"HTTP_ACCEPT": "a"}, {}, {"HTTP_ACCEPT": "a", "HTTP_OTHER": "1"}],
    "META.REMOTE_ADDR": [{"REMOTE_ADDR": "a"}, {"REMOTE_ADDR": "b"}, {"REMOTE_ADDR": "a", "path": "/other"}],
    "GET.q": [{"path": path} for path in ("/?q=a", "/", "/other?q=a&utm=1")],
    "path": [{"path": path} for path in ("/a", "/b", "/a?other")],
    "session.basket": [
        {"session": each} for each in ({"basket": 1}, {"basket": 2}, {"basket": 1, "other": 1})
    ],
    "user.username": [{"user": "ann"}, {"user": "bob"}, {"user": "ann", "path": "/other"}],
    "is_preview": [{}, {"attributes": {"is_preview": True}}, {"attributes": {"other": True}}],
    "resolver_match.url_name": [{}, {"attributes": match("b")}, {"path": "/other"}],
    "resolver_match.view_name": [{"attributes": match(name)} for name in "aba"],
}


def follow(value, expression):
    for name in expression.split("."):
        value = value.get(name) if hasattr(value, "get") else getattr(value, name, None)
    return str(value or "")


def reader(kind, expression):
    if kind == "fragment":
        text = tagged(f"{{% load l2cache %}}<<{{{{ request.{expression} }}}}>>")
        page = engines["django"].from_string(text)
        return lambda request: page.render({}, request)
    if kind == "jinja2":
        page = environment().from_string(tagged(f"<<{{{{ request.{expression} }}}}>>"))
        return lambda request: page.render(request=request)
    if kind == "function":
        return cached("library", key=lambda request: None)(lambda request: follow(request, expression))
    current = []
    function = cached("library")(lambda: follow(current[-1], expression))
    outer = cached("library")(lambda: function()) if kind == "nested" else function
    return lambda request: current.append(request) or outer()


@pytest.mark.parametrize("expression", READS)
@pytest.mark.parametrize("kind", ["fragment", "jinja2", "function", "thread-local", "nested"])
def test_only_what_is_read_counts(kind, expression):
    read, (first, second, like_first) = reader(kind, expression), READS[expression]

    def check(*cases):
        for case in cases:
            expected = follow(request_for(**case), expression)
            assert read(request := request_for(**case)) == expected
            assert (type(request), type(request.META)) == (WSGIRequest, dict)

    check(first, second, first, second)
    before = runs()
    check(like_first, second)
    assert runs() == before, refusals()
    assert follow(request_for(**first), expression) != follow(request_for(**second), expression)


def test_a_hit_marks_the_session_as_accessed_as_the_code_would():
    read = reader("function", "session.basket")
    read(request_for())
    read(request := request_for())
    assert (request.session.accessed, runs()) == (True, 1)


def test_code_that_changes_the_session_is_not_stored():
    function = counting(lambda request: request.session.update({"seen": 1}), key=lambda request: None)
    for _ in range(3):
        function(request := request_for())
        assert request.session["seen"] == 1
    assert reasons() == {"page_request"}


def test_the_querystring_tag_and_the_user_of_a_context_processor():
    page = engines["django"].from_string(tagged("{% load l2cache %}<<{% querystring a=1 %} {{ user }}>>"))
    cases = [("/?b=1", "ann"), ("/?b=2", "ann"), ("/?b=1", "bob"), ("/?b=1", None)] * 3
    shown = [page.render({}, request_for(path, user=user)) for path, user in cases]
    assert shown == [f"{path[1:]}&amp;a=1 {user or 'AnonymousUser'}" for path, user in cases]
    assert runs() < len(cases) - 4


def test_a_tag_that_takes_the_whole_context_of_a_request(settings):
    engine = settings.TEMPLATES[0]
    options = {**engine["OPTIONS"], "builtins": ["tests.functions.test_variables"]}
    settings.TEMPLATES = [{**engine, "OPTIONS": options}]
    page = engines["django"].from_string(tagged("{% load l2cache %}<<{% hands_on %}>>"))
    for _ in range(2):
        assert page.render({"x": "a"}, request := request_for()) == "a"
    assert (runs(), request.session.accessed) == (1, False)


def test_many_calls_leave_a_lazy_attribute_as_it_was():
    request, function = (
        request_for(attributes={"shop": SimpleLazyObject(str)}),
        counting(lambda number: number),
    )
    assert [function(number) for number in range(600)] == list(range(600))
    assert vars(request.shop)["_setupfunc"] is str


def test_calls_that_run_beside_each_other():
    """The second call begins inside the first, and reads only after the first has ended."""
    events, numbers = {}, count()

    @cached("library", key=lambda request: next(numbers))
    async def first(request):
        events["first began"].set()
        await events["second began"].wait()

    @cached("library", key=lambda request: None)
    async def second(request):
        events["second began"].set()
        await events["first ended"].wait()
        return request.COOKIES["theme"]

    @async_to_sync
    async def both(request):
        events.update({name: asyncio.Event() for name in ("first began", "second began", "first ended")})
        earlier = asyncio.create_task(first(request))
        await events["first began"].wait()
        later = asyncio.create_task(second(request))
        await earlier
        events["first ended"].set()
        return await later

    for theme in "ab":
        assert both(request := request_for(cookies=f"theme={theme}")) == theme
        assert (type(request), type(request.COOKIES)) == (WSGIRequest, dict)


@pytest.mark.parametrize("change", [lambda r: setattr(r, "title", "Shop"), lambda r: r.crumbs.append("Shop")])
def test_code_that_leaves_something_on_the_request_runs_each_time(change):
    @cached("library", key=lambda request: None)
    def describe(request):
        change(request)

    for _ in range(3):
        describe(request := request_for(attributes={"crumbs": []}))
        assert getattr(request, "title", None) == "Shop" or request.crumbs == ["Shop"]
    assert runs() == 3
