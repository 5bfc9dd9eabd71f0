import pytest
from asgiref.sync import async_to_sync
from django.test import AsyncClient, Client
from django.urls import clear_url_caches, re_path
from django.utils import timezone, translation

from django_l2cache import cached_view, clear
from django_l2cache.pages.calls import PageCall
from django_l2cache.runtime import current

MIDDLEWARE = "django_l2cache.middleware.PageCacheMiddleware"

urlpatterns = []


def is_hit(response):
    return "l2cache; hit" in response["Cache-Status"]


class Site:
    """One view at every path, behind the middleware or the decorator, under WSGI or ASGI."""

    def __init__(self, settings, configure, way, protocol):
        self.settings, self.configure, self.way, self.protocol = settings, configure, way, protocol
        self.stock = list(settings.MIDDLEWARE)
        self.runs = 0

    def serve(self, view, middleware=(), pages=None, **options):
        def counted(request):
            self.runs += 1
            return view(request)

        self.configure(PAGES={"NAMESPACE": "library", **(pages or {})}, **options)
        first = [MIDDLEWARE] if self.way == "middleware" else []
        self.settings.MIDDLEWARE = [*first, *self.stock, *middleware]
        self.route(counted if first else cached_view("library")(counted))

    def route(self, view):
        urlpatterns[:] = [re_path("", view)]
        self.settings.ROOT_URLCONF = __name__
        clear_url_caches()

    def client(self, **options):
        return (Client if self.protocol == "wsgi" else AsyncClient)(raise_request_exception=False, **options)

    def get(self, path="/", *, method="get", cookies=None, secure=False, client=None, **headers):
        """Each request is a new visitor's, unless it is given a client."""
        client = client or self.client()
        client.cookies.load(cookies or {})

        async def send():
            return await getattr(client, method)(path, secure=secure, headers=headers)

        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if self.protocol == "wsgi":
            return getattr(client, method)(path, secure=secure, headers=headers)
        return async_to_sync(send)()

    def text(self, *args, **kwargs):
        return self.get(*args, **kwargs).content.decode()

    def warm(self, *args, **kwargs):
        """Ask until the page is a hit, and return that."""
        for _ in range(4):
            if is_hit(response := self.get(*args, **kwargs)):
                return response
        raise AssertionError(f"The page is not stored: {self.reasons()}")

    def reasons(self):
        counted = current().namespaces["library"].counters.uncached
        return {f"{reason}: {detail}" for reason, detail, label in counted if "page" in label}


@pytest.fixture
def real_site(library, settings, configure):
    clear()  # Or Redis would still hold another test's page that read no table.
    yield lambda way="middleware", protocol="wsgi": Site(settings, configure, way, protocol)
    translation.deactivate(), timezone.deactivate()


@pytest.fixture
def new_site(real_site, monkeypatch):
    """Its middleware stores a page at the first rendering, so that a view can show how often it has run."""
    monkeypatch.setattr(PageCall, "needs_agreement", False)
    return real_site


@pytest.fixture(params=[("middleware", "wsgi"), ("decorator", "asgi")], ids="-".join)
def site(request, new_site):
    return new_site(*request.param)


@pytest.fixture(
    params=[(way, protocol) for way in ("middleware", "decorator") for protocol in ("wsgi", "asgi")],
    ids="-".join,
)
def every_site(request, new_site):
    return new_site(*request.param)


@pytest.fixture(
    params=[(way, protocol) for way in ("middleware", "decorator") for protocol in ("wsgi", "asgi")],
    ids="-".join,
)
def every_real_site(request, real_site):
    return real_site(*request.param)
