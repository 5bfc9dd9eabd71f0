"""A page varies by whatever was read of its request, by any route."""

import copy
import json
import pickle
import re
import threading
from collections import OrderedDict
from contextvars import ContextVar

import pytest
from django import forms
from django.contrib.auth.models import User
from django.http import HttpResponse
from django.http.request import HttpHeaders
from django.template import engines
from django.test import RequestFactory
from django.utils import timezone, translation
from django.utils.functional import SimpleLazyObject
from django.views.decorators.vary import vary_on_cookie

from django_l2cache import cached, cached_view
from django_l2cache.api import evict
from django_l2cache.runtime import current
from tests.testapp.models import Author


def showing(read):
    return lambda request: HttpResponse(str(read(request)))


def assert_varies(site, *visits):
    """Each visit gets a page of its own, and the same one again as a hit."""
    first = [site.text(**visit) for visit in visits]
    assert len(set(first)) == len(visits) == site.runs
    assert ([site.text(**visit) for visit in visits], site.runs) == (first, len(visits))
    return first


def test_the_path_and_host_count_whether_or_not_they_are_read(new_site):
    site = new_site()
    site.serve(showing(lambda request: site.runs))
    paths = [{"path": path} for path in ("/", "/a", "/%3Fa")]
    assert_varies(site, *paths, {"secure": True}, {"host": "localhost"})
    assert site.get(host="evil.example").content == b"6"


ONE_PARAMETER = {
    "get": lambda request: request.GET.get("q"),
    "getlist": lambda request: request.GET.getlist(key="q"),
    "in": lambda request: "q" in request.GET and request.GET["q"],
    "a form": lambda request: type("Search", (forms.Form,), {"q": forms.CharField()})(request.GET)[
        "q"
    ].value(),
    "a cached view": lambda request: QUERY_VIEW(request).content,
}
QUERY_VIEW = cached_view("library")(showing(ONE_PARAMETER["get"]))


@pytest.mark.parametrize("read", ONE_PARAMETER.values(), ids=ONE_PARAMETER)
def test_only_the_query_parameters_that_are_read_count(site, read):
    site.serve(showing(read))
    texts = assert_varies(site, *[{"path": path} for path in ("/", "/?q=a", "/?q=b&gclid=1")])
    assert [site.text(path) for path in ("/?gclid=2", "/?x=1&q=%61", "/?q=b")] == texts
    assert site.runs == 3


@pytest.mark.parametrize(
    "read",
    [
        lambda request: request.get_full_path(),
        lambda request: request.GET.urlencode(),
        lambda request: request.GET.dict(),
        lambda request: request.GET.copy(),
        lambda request: copy.copy(request.GET),
        lambda request: dict(request.GET),
        lambda request: {**request.GET},
        lambda request: dict(**request.GET),
        lambda request: {} | request.GET,
        lambda request: OrderedDict(request.GET),
        lambda request: [(name, request.GET[name]) for name in request.GET.keys()],  # noqa: SIM118
        lambda request: list(request.GET),
        lambda request: list(request.GET.lists()),
        lambda request: json.dumps(request.GET),
        lambda request: pickle.loads(pickle.dumps(request.GET)),
    ],
)
def test_a_page_that_takes_the_whole_query_varies_by_it(new_site, read):
    (site := new_site()).serve(showing(read))
    paths = ["/", "/?a=1", "/?a=1&b=2", "/?b=2&a=1"]
    texts = assert_varies(site, *[{"path": path} for path in paths])
    assert texts == [str(read(RequestFactory().get(path))) for path in paths]


def test_a_query_in_another_encoding(new_site):
    def read(request):
        request.encoding = "latin-1"
        return request.GET["q"]

    (site := new_site()).serve(showing(read))
    assert [site.text(path) for path in ("/?q=%E4", "/?q=%F6")] == ["ä", "ö"]


CURRENCY = ContextVar("currency")


def currencies(get_response):
    def middleware(request):
        CURRENCY.set(request.GET.get("currency") or request.COOKIES.get("currency"))
        return get_response(request)

    return middleware


def test_a_parameter_that_middleware_keeps_outside_the_request(site):
    site.serve(showing(lambda request: CURRENCY.get()), [f"{__name__}.currencies"])
    assert assert_varies(site, {"path": "/?currency=EUR"}, {"path": "/?currency=GBP"}) == ["EUR", "GBP"]


def test_a_views_own_vary_cookie_counts_beside_that_of_the_session(site):
    view = vary_on_cookie(showing(lambda request: (request.user.is_authenticated, site.runs)))
    site.serve(view)
    assert_varies(site, {"cookies": {"any": "1"}}, {"cookies": {"any": "2"}})


def varying(get_response):
    return vary_on_cookie(get_response)


def test_vary_cookie_counts_though_django_has_added_it_first(new_site):
    site = new_site()
    site.stock.insert(0, f"{__name__}.varying")
    site.serve(showing(lambda request: (request.user.is_authenticated, site.runs)))
    assert_varies(site, {"cookies": {"any": "1"}}, {"cookies": {"any": "2"}})


def test_to_ask_for_a_name_that_is_missing_reads_nothing_else(site):
    template = engines["django"].from_string(
        "{{ request.in_preview }}{{ request.session.basket }}"
        "{{ request.GET.tracker }}{{ request.COOKIES.holder }}text"
    )
    site.serve(
        lambda request: HttpResponse(template.render({"request": request}) * ("x" not in request.META.keys()))  # noqa: SIM118
    )
    assert (site.text(x_theme="a"), site.text(x_theme="b"), site.runs) == ("text", "text", 1)


HEADER_ROUTES = {
    "headers": lambda request: request.headers.get("X-THEME"),
    "in headers": lambda request: "x-theme" in request.headers and request.headers["x_theme"],
    "all headers": lambda request: dict(request.headers).get("X-Theme"),
    "META": lambda request: request.META.get("HTTP_X_THEME"),
    "a copy": lambda request: copy.copy(request).headers.get("X-Theme"),
    "the server's": lambda request: (
        request.environ.get("HTTP_X_THEME")
        if hasattr(request, "environ")
        else dict(request.scope["headers"]).get(b"x-theme")
    ),
    "a cached function": cached("library", key=lambda request: request.headers.get("X-Theme"))(
        lambda request: request.headers.get("X-Theme")
    ),
    "a cached view": lambda request: INNER_VIEW(request).content,
}
INNER_VIEW = cached_view("library")(showing(HEADER_ROUTES["headers"]))


@pytest.mark.parametrize("read", HEADER_ROUTES.values(), ids=HEADER_ROUTES)
def test_a_header_that_is_read(site, read):
    site.serve(showing(read))
    assert_varies(site, {}, {"x_theme": "dark"}, {"x_theme": "light"})


@pytest.mark.parametrize("method", ["pop", "setdefault"])
def test_a_header_that_is_read_and_changed(new_site, method):
    (site := new_site()).serve(showing(lambda request: getattr(request.META, method)("HTTP_X_THEME", None)))
    assert_varies(site, {}, {"x_theme": "dark"}, {"x_theme": "light"})


def test_a_page_around_a_hit_varies_by_what_that_read(new_site):
    (site := new_site()).serve(INNER_VIEW)
    site.get(x_theme="dark")
    chain = current().caches["library"]
    evict(next(key for key in chain.keys() if " " not in key.context[1]).digest())  # noqa: SIM118
    assert (site.text(x_theme="dark"), site.text(x_theme="light")) == ("dark", "light")


@pytest.mark.parametrize(
    "read",
    [
        lambda request: request.COOKIES.get("theme"),
        lambda request: {**request.COOKIES},
        lambda request: json.dumps(request.COOKIES),
        lambda request: request.headers.get("Cookie"),
    ],
)
def test_a_cookie_that_is_read(site, read):
    site.serve(showing(read))
    assert_varies(site, {}, {"cookies": {"theme": "dark"}}, {"cookies": {"theme": "light"}})
    assert not any("dark" in repr(key) for key in current().caches["library"].keys())  # noqa: SIM118


def test_what_nothing_reads_splits_nothing(every_site):
    every_site.serve(showing(lambda request: (request.COOKIES.get("theme"), request.user.is_authenticated)))
    for letter in "abc":
        cookies = {"_ga": letter, "csrftoken": letter * 32}
        response = every_site.get(cookies=cookies, user_agent=letter)
        assert (response.content, response["Vary"]) == (b"(None, False)", "Cookie")
    assert every_site.runs == 1


@pytest.mark.parametrize(
    ("disallowed", "view", "statuses", "runs"),
    [
        ([], lambda request: "", [200, 200, 200], 1),
        ([], lambda request: request.headers["User-Agent"], [200, 200, 200], 3),
        ([re.compile("bot")], lambda request: "", [200, 200, 403], 2),
    ],
)
def test_common_middleware_splits_by_browser_only_if_it_bars_some(
    new_site, settings, disallowed, view, statuses, runs
):
    settings.DISALLOWED_USER_AGENTS = disallowed
    (site := new_site()).serve(showing(view), ["django.middleware.common.CommonMiddleware"])
    assert [site.get(user_agent=name).status_code for name in ("Firefox", "Safari", "bot")] == statuses
    assert site.runs == runs


@pytest.mark.parametrize(
    "take",
    [dict, copy.copy, HttpHeaders, lambda meta: {**meta}, lambda meta: {} | meta, lambda meta: meta.copy()],
)
def test_a_page_that_takes_all_of_meta_is_not_stored(new_site, take):
    (site := new_site()).serve(showing(lambda request: "dark" in take(request.META).values()))
    assert (site.text(x_theme="dark"), site.text()) == ("True", "False")
    assert site.reasons() == {"page_request: has all of META read"}


def test_variants_may_read_different_things(site):
    def read(request):
        return request.headers.get("X-Theme") if request.COOKIES.get("custom") else "plain"

    site.serve(showing(read))
    custom = {"cookies": {"custom": "1"}}
    assert_varies(site, {}, {**custom, "x_theme": "dark"}, {**custom, "x_theme": "light"})
    assert (site.text(x_theme="dark"), site.runs) == ("plain", 3)


def test_a_header_that_vary_names_counts(site):
    site.serve(lambda request: HttpResponse(str(site.runs), headers={"Vary": "X-Theme"}))
    assert_varies(site, {}, {"x_theme": "dark"})


def locating(get_response):
    """Inside the page's middleware, but outside its decorator."""

    def middleware(request):
        country = request.headers.get("X-Country")
        request.country, request.lazy_country = country, SimpleLazyObject(lambda: [country])
        request.META["COUNTRY"], request.lock = country, threading.Lock()
        request.GET = {"country": country}
        if country == "se":
            request.is_swedish = True
        if country == "staff":
            request.user = User(1)
        response = get_response(request)
        response["X-After"] = type(request.META).__name__, request.META.get("SET_BY_VIEW")
        return response

    return middleware


LOCATING = [f"{__name__}.locating"]


@pytest.mark.parametrize(
    "read",
    [
        lambda request: request.country,
        lambda request: request.lazy_country[0],
        lambda request: request.META["COUNTRY"],
        lambda request: request.GET["country"],
        lambda request: request.headers["X-Country"],
        lambda request: hasattr(request, "is_swedish"),
    ],
)
def test_what_an_earlier_layer_has_worked_out(site, read):
    site.serve(showing(read), LOCATING)
    assert_varies(site, {"x_country": "se"}, {"x_country": "no"})


@pytest.mark.parametrize("read", [lambda request: request.lock, lambda request: vars(request)["country"]])
def test_what_an_outer_layer_has_set_counts_only_if_it_is_read(new_site, read):
    site = new_site("decorator")
    site.serve(showing(lambda request: request.path == "/read" and read(request)), LOCATING)
    assert (site.text(x_country="no"), site.text(x_country="dk"), site.runs) == ("False", "False", 1)
    site.get("/read"), site.get("/read")
    assert site.runs == 3


def test_a_user_whom_middleware_has_recognised_gets_no_shared_page(site):
    site.serve(showing(lambda request: site.runs), LOCATING)
    assert [site.text(x_country=country) for country in ("no", "staff", "staff", "no")] == list("1231")


def test_outer_layers_get_the_request_back_as_the_view_left_it(new_site):
    (site := new_site("decorator")).serve(
        showing(lambda request: request.META.update(SET_BY_VIEW=1)), LOCATING
    )
    response = site.get()
    assert response["X-After"] == "('dict', 1)"
    assert type(response.wsgi_request).__mro__[1].__name__ == "HttpRequest"
    assert response.wsgi_request.META is response.wsgi_request.environ


def rewriting(get_response):
    def middleware(request):
        request.META["HTTP_COOKIE"] = "theme=" + request.headers.get("X-Theme", "")
        return get_response(request)

    return middleware


@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
def test_middleware_can_still_rewrite_the_cookies(new_site, protocol):
    site = new_site("middleware", protocol)
    site.stock = []
    site.serve(showing(lambda request: request.COOKIES["theme"]), [f"{__name__}.rewriting"])
    assert assert_varies(site, {"x_theme": "dark"}, {"x_theme": "light"}) == ["dark", "light"]
    assert site.text(x_theme="dark", cookies={"sessionid": "x"}) == "dark"


def country_of(request):
    if not hasattr(request, "_country"):
        request._country = request.headers["X-Country"]
    return request._country


def lazily_locating(get_response):
    def middleware(request):
        request.is_abroad = SimpleLazyObject(lambda: [country_of(request) != "se"])
        return get_response(request)

    return middleware


def test_what_a_lazy_attribute_has_left_on_the_request(new_site):
    def read(request):
        return country_of(request) if request.is_abroad[0] else "home"

    (site := new_site("decorator")).serve(showing(read), [f"{__name__}.lazily_locating"])
    # The first page varies by the attribute alone, which the others' lookups then evaluate.
    site.route(
        cached_view("library")(showing(lambda request: read(request) if texts else request.is_abroad[0]))
    )
    texts = []
    for country in ("se", "no", "dk"):
        texts.append(site.text(x_country=country))
    assert texts == ["False", "no", "dk"]


def zones(get_response):
    def middleware(request):
        timezone.activate(request.COOKIES.get("zone", "UTC"))
        return get_response(request)

    return middleware


def localised(request):
    return HttpResponse(f"{translation.gettext('Monday')} {timezone.get_current_timezone_name()}")


def test_the_language_and_time_zone_that_middleware_chooses(every_site):
    every_site.serve(localised, ["django.middleware.locale.LocaleMiddleware", f"{__name__}.zones"])
    visits = [{"accept_language": "de"}, {}, {"cookies": {"django_language": "fr", "zone": "Asia/Tokyo"}}]
    assert assert_varies(every_site, *visits) == ["Montag UTC", "Monday UTC", "lundi Asia/Tokyo"]


def test_the_language_and_time_zone_that_are_active_beforehand(site):
    site.serve(localised)
    for _ in range(2):
        with translation.override("de"):
            assert site.text() == "Montag UTC"
        with timezone.override("Asia/Tokyo"):
            assert site.text() == "Monday Asia/Tokyo"
    assert site.runs == 2


TENANT = ContextVar("tenant")


def tenant(connection):
    return TENANT.get()


class ByTenant:
    def db_for_read(self, model, **hints):
        return TENANT.get()


def tenants(get_response):
    def middleware(request):
        token = TENANT.set(request.headers["X-Tenant"])
        try:
            return get_response(request)
        finally:
            TENANT.reset(token)

    return middleware


@pytest.mark.parametrize("by", ["VARY", "router"])
def test_a_tenant_that_middleware_chooses(site, by):
    options = {"VARY": f"{__name__}.tenant"} if by == "VARY" else {}
    site.serve(
        showing(lambda request: (TENANT.get(), Author.objects.count())), [f"{__name__}.tenants"], **options
    )
    if by == "router":  # The database store's first look at a database costs a miss.
        Author.objects.using("other").exists()
    site.settings.DATABASE_ROUTERS = [ByTenant()] if by == "router" else []
    other = f"('other', {0 if by == 'router' else 3})"
    assert assert_varies(site, {"x_tenant": "default"}, {"x_tenant": "other"}) == ["('default', 3)", other]
    Author.objects.using("default").create()
    assert site.text(x_tenant="default") == "('default', 4)"
