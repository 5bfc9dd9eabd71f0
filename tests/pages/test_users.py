"""cached_view(per_user=True), and REST framework's responses."""

import datetime

import pytest
from django.contrib.auth.decorators import permission_required
from django.contrib.auth.models import Group, Permission, User
from django.http import HttpResponse
from django.utils import timezone
from django.utils.decorators import method_decorator

from django_l2cache import cached_view
from tests.functions.test_cached import rename, titles
from tests.pages.conftest import is_hit
from tests.testapp.models import Book

pytest.importorskip("rest_framework")
per_user = cached_view("library", per_user=True)
MAY_VIEW = "testapp.view_book"


@pytest.fixture
def users(real_site):
    permission = Permission.objects.filter(codename="view_book").first()
    if permission is None:
        from django.contrib.contenttypes.models import ContentType

        kind = ContentType.objects.get_or_create(app_label="testapp", model="book")[0]
        permission = Permission.objects.create(codename="view_book", content_type=kind)
    (group := Group.objects.create(name="readers")).permissions.add(permission)
    group.user_set.add(*(both := [User.objects.create(username=name) for name in ("ann", "bob")]))
    return both


def serve(site, view):
    site.configure(MODELS=["testapp.Book", "auth", "contenttypes"])
    site.route(view)
    return site


def greeting(request):
    return HttpResponse(f"{request.user} {titles()[0]} {request.user.has_perm(MAY_VIEW)}")


def logged_in(site, user):
    (client := site.client()).force_login(user)
    return client


@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
@pytest.mark.parametrize("is_checked_above", [False, True])
def test_each_user_has_a_page_that_follows_their_row_and_permissions(
    real_site, users, protocol, is_checked_above
):
    view = per_user(greeting)
    checking = (
        (lambda request: (request.user.has_perm(MAY_VIEW), view(request))[1]) if is_checked_above else view
    )
    site = serve(real_site("decorator", protocol), checking)
    ann = logged_in(site, users[0])
    assert site.warm(client=ann).text == "ann Alpha True"
    bob = logged_in(site, users[1])
    again = site.get(client=ann)
    assert is_hit(again) and again["Cache-Control"] == "private"
    assert [site.warm(client=bob).text, site.warm().text] == ["bob Alpha True", "AnonymousUser Alpha False"]
    users[0].groups.clear()
    assert site.text(client=ann) == "ann Alpha False"
    User.objects.filter(username="ann").update(username="anna")
    rename()
    assert site.warm(client=ann).text == "anna Renamed False"
    User.objects.filter(username="anna").update(is_active=False)
    bob.logout()
    assert site.text(client=ann) == site.text(client=bob) == "AnonymousUser Renamed False"


def test_a_revoked_permission_is_enforced_below_the_decorator_too(real_site, users):
    site = serve(
        real_site("decorator"), per_user(permission_required(MAY_VIEW, raise_exception=True)(greeting))
    )
    site.warm(client=(ann := logged_in(site, users[0])))
    Group.objects.get().permissions.clear()
    assert site.get(client=ann).status_code == 403


def test_permissions_that_were_loaded_onto_the_async_user_count(real_site, users):
    async def view(request):
        return HttpResponse(str(await (await request.auser()).ahas_perm(MAY_VIEW)))

    async def checking(request, cached=per_user(view)):  # noqa: B008
        await (await request.auser()).ahas_perm("testapp.add_book")
        return await cached(request)

    site = serve(real_site("decorator", "asgi"), checking)
    assert site.warm(client=(ann := logged_in(site, users[0]))).text == "True"
    users[0].groups.clear()
    assert site.warm(client=ann).text == "False"


TOKENS = {}


def api_view(authentication, handler=None, decorate=None):
    from rest_framework import permissions, response, views

    class Books(views.APIView):
        authentication_classes, permission_classes = [authentication], [permissions.IsAuthenticated]

        def get(self, request):
            return response.Response(handler(request) if handler else greeting(request).text)

    return (decorate or method_decorator(per_user, "get"))(Books).as_view()


def token_authentication():
    from rest_framework import authentication, exceptions

    class ByToken(authentication.TokenAuthentication):
        def authenticate_credentials(self, key):
            if key not in TOKENS:
                raise exceptions.AuthenticationFailed
            return User.objects.get(username=TOKENS[key]), key

    return ByToken


@pytest.mark.parametrize("decorate", [None, per_user])
def test_a_token_is_checked_at_every_request(real_site, users, monkeypatch, decorate):
    for token, name in {"a1": "ann", "a2": "ann", "b": "bob"}.items():
        monkeypatch.setitem(TOKENS, token, name)
    site = serve(real_site("decorator"), api_view(token_authentication(), decorate=decorate))
    assert site.warm(authorization="Token a1").data == "ann Alpha True"
    assert is_hit(site.get(authorization="Token a2"))
    assert site.warm(authorization="Token b").json() == "bob Alpha True"
    monkeypatch.delitem(TOKENS, "a1")
    assert site.get(authorization="Token a1").status_code == site.get().status_code == 401


@pytest.mark.parametrize("is_cloned", [False, True])
def test_a_handler_that_reads_the_token_varies_by_it(real_site, users, monkeypatch, is_cloned):
    from rest_framework.request import clone_request

    def handler(request):
        return (clone_request(request, "POST") if is_cloned else request).auth

    monkeypatch.setitem(TOKENS, "a1", "ann"), monkeypatch.setitem(TOKENS, "a2", "ann")
    site = serve(real_site("decorator"), api_view(token_authentication(), handler))
    assert [site.warm(authorization=f"Token {token}").data for token in ("a1", "a2")] == ["a1", "a2"]


def test_rest_frameworks_session_authentication(real_site, users):
    from rest_framework.authentication import SessionAuthentication

    site = serve(real_site("decorator"), api_view(SessionAuthentication))
    ann, bob = (logged_in(site, user) for user in users)
    assert [site.warm(client=each).data for each in (ann, bob)] == ["ann Alpha True", "bob Alpha True"]
    ann.logout()
    assert site.get(client=ann).status_code == 403


@pytest.mark.filterwarnings("ignore:The HMAC key")
@pytest.mark.parametrize("reads_token", [False, True])
def test_a_json_web_token(real_site, users, monkeypatch, reads_token):
    jwt = pytest.importorskip("rest_framework_simplejwt.authentication")
    from rest_framework_simplejwt import tokens

    handler = (lambda request: request.auth["token_type"]) if reads_token else None
    site = serve(real_site("decorator"), api_view(jwt.JWTAuthentication, handler))
    ann, bob = (f"Bearer {tokens.AccessToken.for_user(user)}" for user in users)
    assert site.warm(authorization=ann).data == ("access" if reads_token else "ann Alpha True")
    assert site.warm(authorization=bob).data == ("access" if reads_token else "bob Alpha True")
    User.objects.filter(username="bob").update(is_active=False)
    assert (site.get(authorization=bob).status_code, is_hit(site.get(authorization=ann))) == (401, True)
    monkeypatch.setattr(tokens, "aware_utcnow", lambda: timezone.now() + datetime.timedelta(days=1))
    assert site.get(authorization=ann).status_code == 401


def test_per_user_above_rest_frameworks_authentication_is_an_error(database):
    with pytest.raises(TypeError, match="must run after REST framework's authentication"):
        per_user(api_view(token_authentication()))
    with pytest.raises(TypeError, match="per_user must be True or False"):
        cached_view("library", per_user="yes")


@pytest.mark.parametrize("way", ["middleware", "as_view", "get"])
def test_a_response_is_finalized_once_and_keeps_its_data(real_site, way):
    from rest_framework import response, views

    class Books(views.APIView):
        def get(self, request):
            return response.Response(Book.objects.filter(pk=1).values_list("title", flat=True))

        def finalize_response(self, request, response, *args, **kwargs):
            response.data = {"results": list(response.data)}
            return super().finalize_response(request, response, *args, **kwargs)

    site, cache = real_site("middleware" if way == "middleware" else "decorator"), cached_view("library")
    site.serve(Books.as_view())
    if way != "middleware":
        site.route(
            cache(Books.as_view()) if way == "as_view" else method_decorator(cache, way)(Books).as_view()
        )
    for answer in (site.get(), site.warm()):
        assert answer.json() == answer.data == {"results": ["Alpha"]}
    rename()
    assert site.warm().data == {"results": ["Renamed"]}
