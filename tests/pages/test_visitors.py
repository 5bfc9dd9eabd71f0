"""Anonymous visitors share pages whatever their session, and never get another's token, cookie or message."""

import base64
import random
import re
from contextvars import ContextVar
from importlib import import_module

import pytest
from django.contrib import messages
from django.contrib.auth.models import User
from django.contrib.sessions.backends.signed_cookies import SessionStore as SignedStore
from django.http import HttpResponse
from django.middleware.csrf import get_token
from django.template import engines
from django.views.decorators.csrf import csrf_protect, ensure_csrf_cookie

from django_l2cache import bypass, cached_view
from tests.functions.test_cached import titles
from tests.pages.conftest import is_hit
from tests.testapp.models import Book

ENGINES = ["db", "cached_db", "cache", "file", "signed_cookies"]
CSRF_MIDDLEWARE = "django.middleware.csrf.CsrfViewMiddleware"


def rendering(source):
    return lambda request: HttpResponse(engines["django"].from_string(source).render({}, request))


def showing(read):
    return lambda request: HttpResponse(str(read(request)))


@pytest.fixture
def new_session(settings, tmp_path):
    settings.SESSION_FILE_PATH = str(tmp_path)

    def save(**values):
        store = import_module(settings.SESSION_ENGINE).SessionStore()
        store.update(values)
        store.save()
        return {"sessionid": store.session_key}

    return save


@pytest.mark.parametrize("engine", ENGINES)
def test_visitors_share_the_pages_that_do_not_show_their_basket(site, new_session, engine):
    site.settings.SESSION_ENGINE = f"django.contrib.sessions.backends.{engine}"
    page = (
        "{{ user.is_authenticated }}{% if request.path == '/basket' %}{{ request.session.basket }}{% endif %}"
    )
    site.serve(rendering(page))
    one, two = new_session(basket=[1], other=1), new_session(basket=[2])
    site.warm(cookies=one)
    for cookies in (two, {}):
        response = site.get(cookies=cookies)
        assert (is_hit(response), response.text, response["Vary"]) == (True, "False", "Cookie")
        assert not response.cookies
    texts = [site.warm("/basket", cookies=each).text for each in (one, two, {})]
    assert texts == ["False[1]", "False[2]", "False"]
    assert is_hit(site.get("/basket", cookies=new_session(basket=[1], other=2)))


def test_the_session_is_loaded_anew_for_each_hit(site, new_session, settings):
    site.serve(showing(lambda request: request.session.get("theme")))
    cookies = new_session(theme="dark")
    assert site.warm(cookies=cookies).text == "dark"
    store = import_module(settings.SESSION_ENGINE).SessionStore(cookies["sessionid"])
    store["theme"] = "light"
    store.save()
    assert site.warm(cookies=cookies).text == "light"
    site.warm()
    store.set_expiry(-1)
    store.save()
    ended = site.get(cookies=cookies)
    assert (ended.text, ended.cookies["sessionid"].value) == ("None", "")


@pytest.mark.parametrize(
    "read",
    [
        lambda session: session["theme"],
        lambda session: "theme" in session and session.get(key="theme"),
        lambda session: dict(session.items()),
        lambda session: dict(session),
        lambda session: session._session,
        lambda session: session.session_key,
        lambda session: session.load(),
    ],
)
def test_each_way_to_read_a_session(site, new_session, read):
    site.serve(showing(lambda request: read(request.session)))
    visitors = [new_session(theme="dark"), new_session(theme="light")]
    first = [site.text(cookies=each) for each in visitors]
    assert first[0] != first[1] and [site.text(cookies=each) for each in visitors] == first


@pytest.mark.parametrize("method", ["aget", "aitems"])
@pytest.mark.parametrize("way", ["middleware", "decorator"])
def test_an_async_view_reads_the_session(real_site, new_session, way, method):
    async def view(request):
        session = request.session
        theme = await session.aget("theme") if method == "aget" else dict(await session.aitems())["theme"]
        return HttpResponse(f"{theme} {(await request.auser()).is_authenticated}")

    (site := real_site(way, "asgi")).serve(view)
    site.route(view if way == "middleware" else cached_view("library")(view))
    for theme in ("dark", "light"):
        assert site.warm(cookies=new_session(theme=theme)).text == f"{theme} False"


def test_to_pop_a_key_is_a_change_only_if_the_key_is_there(site, new_session):
    site.serve(showing(lambda request: request.session.pop("notice", None)))
    site.warm()
    for cookies in [new_session(notice="Hello", other=1) for _ in range(3)]:
        assert [site.text(cookies=cookies) for _ in range(2)] == ["Hello", "None"]


def test_to_delete_a_key_is_a_change_only_if_the_key_is_there(site, new_session):
    def view(request):
        try:
            del request.session["member"]
        except KeyError:
            return HttpResponse("Unknown")
        return HttpResponse("Goodbye")

    site.serve(view)
    site.warm()
    cookies = new_session(member=1, other=1)
    assert [site.text(cookies=cookies) for _ in range(2)] == ["Goodbye", "Unknown"]


def test_a_value_that_is_changed_in_place_is_a_change(site, new_session, settings):
    settings.SESSION_SAVE_EVERY_REQUEST = True
    site.serve(showing(lambda request: request.session["seen"].append(1) or request.session["seen"]))
    for cookies in [new_session(seen=[]) for _ in range(2)]:
        assert [site.text(cookies=cookies) for _ in range(2)] == ["[1]", "[1, 1]"]
    assert site.runs == 4


def test_an_async_view_reads_the_key_of_a_session_that_is_not_loaded(new_site, new_session):
    async def view(request):
        return HttpResponse(request.session.session_key)

    (site := new_site("middleware", "asgi")).serve(view)
    site.route(view)
    for cookies in [new_session(basket=1) for _ in range(2)]:
        assert [site.text(cookies=cookies) for _ in range(2)] == [cookies["sessionid"]] * 2


def test_no_page_is_stored_for_a_logged_in_user(every_real_site):
    (site := every_real_site).serve(showing(lambda request: request.path == "/me" and request.user))
    (client := site.client()).force_login(User.objects.create(username="ann"))
    assert not any(is_hit(site.get(client=client)) for _ in range(4))
    assert site.warm("/me").text == "AnonymousUser"
    (client := site.client()).force_login(User.objects.create(username="bob"))
    assert [site.text("/me", client=client) for _ in range(3)] == ["bob"] * 3
    assert site.reasons() == {"page_request: is a logged-in user's"}


@pytest.mark.parametrize("storage", ["fallback.FallbackStorage", "session.SessionStorage"])
def test_a_message_is_shown_once_and_to_its_visitor_alone(site, settings, storage):
    settings.MESSAGE_STORAGE = f"django.contrib.messages.storage.{storage}"
    page = rendering("{% for message in messages %}{{ message }}{% endfor %}.")

    def view(request):
        return (
            messages.info(request, "Saved") or HttpResponse() if request.method == "POST" else page(request)
        )

    site.serve(view)
    site.warm()
    for client in [site.client() for _ in range(3)]:
        site.get(method="post", client=client)
        assert [site.text(), site.text(client=client), site.text(client=client)] == [".", "Saved.", "."]


def test_a_session_that_every_request_renews_is_renewed(site, new_session, settings):
    settings.SESSION_SAVE_EVERY_REQUEST = True
    site.serve(showing(lambda request: "text"))
    site.warm()
    assert "sessionid" in site.get(cookies=new_session(basket=1)).cookies


CURRENCY = ContextVar("currency")


def currencies(get_response):
    def middleware(request):
        CURRENCY.set(request.session.get("currency"))
        return get_response(request)

    return middleware


def test_a_session_key_that_middleware_keeps_outside_the_request(site, new_session):
    site.serve(showing(lambda request: CURRENCY.get()), [f"{__name__}.currencies"])
    visitors = [{}, new_session(currency="EUR"), new_session(currency="GBP")]
    assert [site.warm(cookies=each).text for each in visitors] == ["None", "EUR", "GBP"]
    assert is_hit(site.get(cookies=new_session(currency="EUR")))


def own_sessions(get_response):
    def middleware(request):
        request.session = SignedStore(request.headers.get("X-Session"))
        return get_response(request)

    return middleware


def test_a_session_from_other_middleware_is_never_shared(site):
    site.serve(showing(lambda request: request.session.get("theme")), [f"{__name__}.own_sessions"])
    site.warm()
    for theme in ("dark", "light"):
        (store := SignedStore()).update({"theme": theme})
        store.save()
        assert [site.text(x_session=store.session_key) for _ in range(3)] == [theme] * 3


def post_status(site, client, token):
    return site.get(method="post", client=client, x_csrftoken=token).status_code


def form(request):
    return (
        rendering("{% csrf_token %}<hr>{{ csrf_token }}")(request)
        if request.method == "GET"
        else HttpResponse()
    )


@pytest.mark.parametrize("protection", ["middleware", "decorator"])
def test_each_visitor_of_a_stored_form_gets_a_token_that_works_for_them_alone(every_real_site, protection):
    site = every_real_site
    site.stock = [each for each in site.stock if each != CSRF_MIDDLEWARE]
    site.serve(*((form, [CSRF_MIDDLEWARE]) if protection == "middleware" else (csrf_protect(form),)))
    made = site.get()
    site.warm()
    clients = [site.client(enforce_csrf_checks=True) for _ in range(2)]
    for _ in range(2):  # First without a cookie, then with one.
        responses = [site.get(client=client) for client in clients]
        tokens = [re.findall(r"\w{64}", response.text) for response in responses]
        assert all(map(is_hit, responses)) and "ETag" not in responses[0] and len(tokens[0]) == 2
        assert [post_status(site, client, token) for client in clients for token in tokens[0]] == [
            200,
            200,
            403,
            403,
        ]
        assert post_status(site, clients[1], tokens[1][0]) == 200
    cookies = [response.cookies["csrftoken"] for response in (made, *responses)]
    assert len({cookie.value for cookie in cookies}) == 3 and responses[0]["Vary"] == "Cookie"
    assert {**cookies[0], "expires": 0} == {**cookies[1], "expires": 0} and cookies[1]["expires"]
    assert site.get(client=clients[0]).cookies["csrftoken"].value == cookies[1].value


def test_a_page_that_only_ensures_the_cookie(every_real_site):
    (site := every_real_site).serve(ensure_csrf_cookie(showing(lambda request: "text")))
    assert len({site.warm().cookies["csrftoken"].value for _ in range(3)}) == 3


def setting_cookies_once(get_response):
    def middleware(request):
        response = get_response(request)
        for name in [name for name in response.cookies if name in request.COOKIES]:
            del response.cookies[name]
        return response

    return middleware


def test_a_token_suits_the_visitors_cookie_though_the_page_does_not_set_it(real_site):
    site = real_site()
    site.stock = [f"{__name__}.setting_cookies_once", *site.stock]
    site.serve(form)
    client = site.client(enforce_csrf_checks=True)
    token = site.warm(client=client, cookies={"csrftoken": "a" * 32}).text[-64:]
    assert post_status(site, client, token) == 200


def with_token_in_header(request):
    return HttpResponse(headers={"X-Token": get_token(request)})


@pytest.mark.parametrize(
    "view",
    [
        showing(lambda request: base64.b64encode(get_token(request).encode())),
        showing(lambda request: get_token(request) + request.META["CSRF_COOKIE"]),
        with_token_in_header,
    ],
)
def test_a_token_that_cannot_be_cut_out_forbids_storing(every_real_site, view):
    every_real_site.serve(view)
    client = every_real_site.client()
    assert not any(is_hit(every_real_site.get(client=client)) for _ in range(5))


def test_a_token_in_a_fragment_keeps_only_the_fragment_from_being_stored(every_real_site):
    source = '{% load l2cache %}{% l2cache "library" %}{{ csrf_token }}{% endl2cache %}'
    (site := every_real_site).serve(rendering(source))
    assert site.warm().text != site.warm().text


def test_a_secret_in_the_session_forbids_storing_only_the_forms(site, settings, new_session):
    settings.CSRF_USE_SESSIONS = True
    site.serve(lambda request: form(request) if request.path == "/form" else HttpResponse())
    site.warm(cookies=new_session(_csrftoken="a" * 32))
    assert is_hit(site.get(cookies=new_session(_csrftoken="b" * 32)))
    client = site.client()
    assert not any(is_hit(site.get("/form", client=client)) for _ in range(5))


def test_a_page_that_reads_the_secret_from_the_session_varies_by_it(site, settings, new_session):
    settings.CSRF_USE_SESSIONS = True
    site.serve(showing(lambda request: request.META["CSRF_COOKIE"].upper()))
    for letter in "ab":
        assert site.warm(cookies=new_session(_csrftoken=letter * 32)).text == letter.upper() * 32


def test_a_hit_sets_the_language_cookie_as_the_page_did(every_real_site):
    def view(request):
        response = HttpResponse()
        if "django_language" not in request.COOKIES:
            response.set_cookie("django_language", request.headers["X-Language"], max_age=60, samesite="Lax")
        return response

    (site := every_real_site).serve(view)
    for language in ("de", "fr"):
        cookie = site.warm(x_language=language).cookies["django_language"]
        assert (cookie.value, cookie["max-age"], cookie["samesite"]) == (language, 60, "Lax")
        assert cookie["expires"]
    assert not site.warm(cookies={"django_language": "de"}).cookies


READS = [
    lambda request: request.GET.get("q"),
    lambda request: request.GET.getlist("page"),
    lambda request: request.get_full_path(),
    lambda request: request.COOKIES.get("theme"),
    lambda request: request.headers.get("X-Theme"),
    lambda request: request.session.get("basket"),
    lambda request: "coupon" in request.session,
    lambda request: request.user.is_authenticated,
    lambda request: titles()[0],
]


@pytest.mark.parametrize("seed", range(3))
def test_random_views_answer_as_without_the_cache(site, new_session, seed):
    chance = random.Random(seed)
    condition, *reads = chance.sample(READS, 5)
    site.serve(
        showing(lambda request: [read(request) for read in (reads[:2] if condition(request) else reads[2:])])
    )
    (member := site.client()).force_login(User.objects.create(username="ann"))
    sessions = [
        {},
        new_session(basket=1),
        new_session(basket=1, coupon=1),
        new_session(basket=2),
        {"sessionid": member.cookies["sessionid"].value},
    ]
    choices = {
        "path": ["/", "/?q=a", "/?q=a&gclid=1", "/?page=1&page=2"],
        "theme": [{}, {"theme": "dark"}, {"_ga": "1"}],
        "session": sessions,
        "x_theme": ["", "dark"],
    }
    now, hits = {name: values[0] for name, values in choices.items()}, 0
    for step in range(40):
        name = chance.choice(list(choices))
        now[name] = chance.choice(choices[name])
        if step % 15 == 14:
            Book.objects.filter(pk=1).update(title=f"Title {step}")
        visit = {
            "path": now["path"],
            "cookies": {**now["theme"], **now["session"]},
            "x_theme": now["x_theme"],
        }
        cached = [site.get(**visit) for _ in range(2)]
        with bypass():
            assert cached[0].text == cached[1].text == site.text(**visit), visit
        hits += is_hit(cached[0])
    assert hits
