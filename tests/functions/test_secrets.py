"""What belongs to one visitor, or changes the page around it, is not stored."""

import secrets

import pytest
from django.contrib.messages import INFO
from django.contrib.messages.storage.cookie import CookieStorage
from django.middleware.csrf import get_token
from django.template import Context, Engine, engines
from django.test import RequestFactory
from django.utils.functional import SimpleLazyObject

from django_l2cache import clear, stats
from tests.functions.test_cached import counting, reasons
from tests.functions.test_fragments import template

pytestmark = pytest.mark.usefixtures("database")


def new_request():
    request = RequestFactory().get("/")
    request.csp_nonce = SimpleLazyObject(secrets.token_hex)
    return request


ROUTES = {
    "a new token": lambda request: lambda: get_token(request)[:10],
    "an earlier token": lambda request: {"field": f"token{get_token(request)}"}.copy,
    "the cookie's secret": lambda request: get_token(request) and (lambda: request.META["CSRF_COOKIE"]),
    "a new nonce": lambda request: lambda: request.csp_nonce.upper(),
    "an earlier nonce": lambda request: str(request.csp_nonce) and (lambda: request.csp_nonce.upper()),
    "its text": lambda request: [str(request.csp_nonce)].copy,
}

_uses = []


def use_latest():
    """A fragment can be keyed by this function, and could not be by a closure."""
    return _uses.pop()()


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
@pytest.mark.parametrize("kind", ["function", "fragment"])
def test_code_that_uses_a_secret_is_not_stored(route, kind):
    function, page = counting(lambda use: use(), key=lambda use: None), template("{{ use }}")

    def call():
        _uses.append(route(request := new_request()))
        return function(use_latest) if kind == "function" else page.render({"use": use_latest}, request)

    assert call() != call()
    assert (stats()["library"].size, reasons()) == (0, {"csrf_token"})


@pytest.mark.parametrize("kind", ["function", "fragment"])
def test_code_that_shows_messages_is_not_stored(kind):
    function = counting(lambda request: "".join(map(str, request._messages)), key=lambda request: None)
    page = template("{% for message in messages %}{{ message }}{% endfor %}")

    def shown(text):
        request = new_request()
        request._messages = CookieStorage(request)
        request._messages.add(INFO, text)
        return function(request) if kind == "function" else page.render({}, request)

    assert [shown(text) for text in ("", "Ann", "Bob")] == ["", "Ann", "Bob"]
    assert (stats()["library"].size, reasons()) == (0, {"side_effect"})


def test_code_that_uses_none_is_stored_beside_them():
    function = counting(lambda: "a" * 64)
    for _ in range(2):
        request = new_request()
        get_token(request), str(request.csp_nonce)
        assert function() == "a" * 64
    assert function.runs == 1


def test_a_nonce_of_none_stays_none_and_a_plain_one_is_seen():
    page = template("{% if csp_nonce is not None %}{{ csp_nonce|upper }}{% endif %}", '"library" n')
    assert page.render({"csp_nonce": None, "n": 1}) == ""
    assert [page.render({"csp_nonce": nonce, "n": 2}) for nonce in ("abc", "def")] == ["ABC", "DEF"]


def with_and_without_the_tag(source, engine=engines["django"].engine, context=dict):
    tagged = source.replace("<<", '{% l2cache "library" %}').replace(">>", "{% endl2cache %}")
    plain = source.replace("<<", "").replace(">>", "")
    templates = [engine.from_string("{% load l2cache %}" + text) for text in (tagged, plain)]
    return [[each.render(Context(context())) for _ in range(3)] for each in templates]


@pytest.mark.parametrize(
    "source",
    [
        '<<{% firstof "a" as x %}.>>{{ x }}',
        '<<<<{% firstof "a" as x %}.>>>>{{ x }}',
        '{% cycle "a" "b" as x %}{% with y=1 %}<<{% cycle x %}>>{% endwith %}{% cycle x %}',
        '{% for n in "123" %}<<{% cycle "a" "b" %}>>{% endfor %}',
        '{% for n in "123" %}<<{% ifchanged %}a{% endifchanged %}>>{% endfor %}',
        '{% for n in "123" %}{% cycle "a" "b" %}<<{% resetcycle %}>>{% endfor %}',
    ],
)
def test_a_fragment_that_affects_the_rest_gives_the_same_page(source):
    tagged, plain = with_and_without_the_tag(source)
    assert tagged == plain
    assert reasons() == {"side_effect"}


@pytest.mark.parametrize(
    "source",
    [
        '<<{% with y=1 %}{% firstof "a" as x %}{{ x }}{% endwith %}>>{{ x }}',
        '<<{% for n in "123" %}{% cycle "a" "b" %}{% endfor %}>>',
        '{% for n in "123" %}{% cycle "a" "b" %}{% ifchanged %}c{% endifchanged %}<<.>>{% endfor %}',
    ],
)
def test_one_that_keeps_its_effects_to_itself_is_stored(source):
    tagged, plain = with_and_without_the_tag(source)
    assert tagged == plain
    assert stats()["library"].misses == 1


@pytest.mark.parametrize("before", ["", '{% addtoblock "js" %}a.js{% endaddtoblock %}'])
def test_a_fragment_that_adds_to_sekizai_gives_the_same_page(before):
    processors = pytest.importorskip("sekizai.context_processors")
    clear()  # Both cases have the same last fragment, which reads no table, so Redis would keep it.
    engine = Engine(
        libraries=engines["django"].engine.libraries, builtins=["sekizai.templatetags.sekizai_tags"]
    )
    source = '{% render_block "js" %}' + before + '<<{% addtoblock "js" %}a.js{% endaddtoblock %}.>><<,>>'
    assert with_and_without_the_tag(source, engine, processors.sekizai) == [["a.js\n.,"] * 3] * 2
    assert (reasons(), stats()["library"].hits) == ({"side_effect"}, 2)
