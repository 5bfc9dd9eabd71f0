"""cached_view on each kind of view."""

import pytest
from django.http import HttpResponse
from django.template import engines
from django.template.response import TemplateResponse
from django.test import RequestFactory
from django.utils.decorators import method_decorator
from django.utils.deprecation import MiddlewareMixin
from django.views import View

from django_l2cache import cached_view
from django_l2cache.runtime import current
from tests.functions.test_cached import rename
from tests.pages.test_lifetime import listing
from tests.support.queries import hit, miss
from tests.testapp.models import Book

cache = cached_view("library")


def page_hits():
    queries = current().namespaces["library"].counters.queries
    return sum(query.own.hits for name, query in queries.items() if name.startswith("page "))


def rendered_late(request):
    return TemplateResponse(request, engines["django"].from_string("{{ books.0.title }}"), {"books": first()})


def first():
    return Book.objects.filter(pk=1)


async def async_function(request):
    return HttpResponse((await first().aget()).title)


class Plain(View):
    def get(self, request):
        return rendered_late(request)


class Async(View):
    async def get(self, request):
        return rendered_late(request)


def subclass(kind):
    return type(kind.__name__, (kind,), {})


VIEWS = {
    "async function": lambda: cache(async_function),
    **{
        f"{way} of {kind.__name__}": lambda make=make, kind=kind: make(subclass(kind))
        for kind in (Plain, Async)
        for way, make in {
            "as_view": lambda kind: cache(kind.as_view()),
            "class": lambda kind: cache(kind).as_view(),
            "get": lambda kind: method_decorator(cache, "get")(kind).as_view(),
            "dispatch": lambda kind: method_decorator(cache, "dispatch")(kind).as_view(),
        }.items()
    },
}


@pytest.mark.parametrize("make", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
def test_each_kind_of_view(new_site, make, protocol):
    (site := new_site("decorator", protocol)).route(make())
    assert (miss(site.text), hit(site.text), page_hits()) == ("Alpha", "Alpha", 1)
    rename()
    assert miss(site.text) == "Renamed"


def test_a_views_arguments_and_what_its_instance_holds_count(library):
    class Greeting(View):
        word = ""

        @method_decorator(cache)
        def get(self, request, name):
            return HttpResponse(self.word + name)

    views = [(Greeting.as_view(word=word), name) for word in "ab" for name in "12"]
    for _ in range(2):
        texts = [view(RequestFactory().get("/"), name=name).content for view, name in views]
        assert texts == [b"a1", b"a2", b"b1", b"b2"]
    assert page_hits() == 4


class AddingContext(MiddlewareMixin):
    def process_template_response(self, request, response):
        response.context_data["books"] = [{"title": request.headers["X-Title"]}]
        return response


def test_middleware_can_still_change_a_templates_context(site):
    site.serve(rendered_late, [f"{__name__}.AddingContext"])
    assert [site.text(x_title=title) for title in "aba"] == ["a", "b", "a"]


def test_a_page_around_a_fragment_depends_on_what_that_read(site):
    fragment = '{% if books %}{% l2cache "library" %}{{ books.0.title }}{% endl2cache %}{% endif %}'
    site.serve(lambda request: listing(request, "{% load l2cache %}" + fragment))
    assert [site.text(path) for path in ("/a", "/b", "/b")] == ["Alpha"] * 3
    rename()
    assert (site.text("/b"), site.runs) == ("Renamed", 3)


def test_a_page_may_look_for_messages_though_its_fragment_may_not(site):
    fragment = '{% l2cache "library" %}{{ messages|length }}{{ books.0.title }}{% endl2cache %}'
    site.serve(lambda request: listing(request, "{% load l2cache %}" + fragment))
    assert (miss(site.text), hit(site.text), site.runs) == ("0Alpha", "0Alpha", 1)


@pytest.mark.parametrize("way", ["middleware", "as_view", "list", "api_view"])
def test_rest_framework(new_site, way):
    pytest.importorskip("rest_framework")
    from rest_framework import decorators, generics, renderers, response, serializers

    class Indented(renderers.JSONRenderer):
        media_type = "application/x-indented"

        def get_indent(self, *args):
            return 1

    class Serializer(serializers.Serializer):
        title = serializers.CharField()

    class Books(generics.ListAPIView):
        queryset, serializer_class, renderer_classes = first(), Serializer, [renderers.JSONRenderer, Indented]

    def function(request):
        return response.Response(Serializer(first(), many=True).data)

    site = new_site("middleware" if way == "middleware" else "decorator")
    if way == "middleware":
        site.serve(Books.as_view())
    elif way == "api_view":
        site.route(
            decorators.api_view()(decorators.renderer_classes(Books.renderer_classes)(cache(function)))
        )
    else:
        site.route(
            cache(Books.as_view()) if way == "as_view" else method_decorator(cache, way)(Books).as_view()
        )
    for _ in range(2):
        assert site.get().json() == [{"title": "Alpha"}]
        assert site.text(accept=Indented.media_type) == '[\n {\n  "title": "Alpha"\n }\n]'
    assert page_hits() == 2, site.reasons()
    rename()
    assert site.get().json() == [{"title": "Renamed"}]


def test_mistakes_are_named(database):
    with pytest.raises(TypeError, match="name of a namespace"):
        cached_view(rendered_late)
    with pytest.raises(ValueError, match="timeout cannot be"):
        cached_view("library", timeout="long")
    with pytest.raises(TypeError, match="no as_view"):
        cache(dict)
    with pytest.raises(TypeError, match="Plain in place of the request.*method_decorator"):
        cache(Plain.get)(Plain(), RequestFactory().get("/"))
    with pytest.raises(ValueError, match="no namespace 'libary'"):
        cached_view("libary")(rendered_late)(RequestFactory().get("/"))
