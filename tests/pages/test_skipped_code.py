"""A hit skips code. No page is stored whose code has read or left something that a hit would get wrong."""

import pytest
from django.http import HttpResponse
from django.test import RequestFactory
from django.utils.decorators import method_decorator
from django.utils.deprecation import MiddlewareMixin
from django.utils.functional import SimpleLazyObject
from django.views import View
from django.views.decorators.http import etag
from django.views.generic import TemplateView

from django_l2cache import cached, cached_view
from django_l2cache.pages import decorator
from tests.functions.test_cached import titles
from tests.pages.conftest import is_hit
from tests.testapp.models import Book

cache = cached_view("library")


def with_lazy_currency(get_response):
    def middleware(request):
        request.currency = SimpleLazyObject(lambda: [request.GET.get("currency")])
        return get_response(request)

    return middleware


def test_a_query_that_was_parsed_for_the_lookup_still_counts(new_site):
    def view(request):
        return HttpResponse(request.GET["amount"] if request.currency[0] else "free")

    (site := new_site("decorator")).serve(view, [f"{__name__}.with_lazy_currency"])
    site.warm()
    assert [site.warm(f"/?currency=EUR&amount={each}").text for each in "12"] == ["1", "2"]


def test_a_parameter_may_have_any_name(site):
    site.serve(lambda request: HttpResponse(request.GET.urlencode()))
    assert [site.warm(f"/?{query}").text for query in ("%00=1", "")] == ["%00=1", ""]


def test_a_function_that_answers_conditions_varies_by_them(library):
    runs = []

    @cached("library", key=lambda request: request.path)
    def status(request):
        runs.append(1)
        return etag(lambda request: "a")(lambda request: HttpResponse())(request).status_code

    requests = [RequestFactory().get("/", headers={"If-None-Match": tag}) for tag in ('"a"', '"b"') * 2]
    assert (list(map(status, requests)), len(runs)) == ([304, 200] * 2, 2)


class Locating(MiddlewareMixin):
    def process_request(self, request):
        request.META["place"] = {"country": request.META["HTTP_X_COUNTRY"]}

    def process_view(self, request, view, args, kwargs):
        request.country = request.META["place"]["country"]


def test_what_a_hook_above_the_cache_finds_in_meta_counts(new_site):
    (site := new_site()).serve(lambda request: HttpResponse(request.country))
    site.settings.MIDDLEWARE = [f"{__name__}.Locating", *site.settings.MIDDLEWARE]
    assert [site.warm(x_country=each).text for each in ("se", "no")] == ["se", "no"]


def test_another_process_may_have_made_its_views_in_another_order(real_site, monkeypatch):
    class Greeting(TemplateView):
        def get(self, request):
            return HttpResponse(f"{self.template_name} {self.extra_context}")

    for arguments in (
        {"template_name": "a"},
        {"template_name": "b"},
        *({"extra_context": {n: n}} for n in "12"),
    ):
        monkeypatch.setattr(decorator, "_wrappings", decorator.Counter())
        view, request = Greeting.as_view(**arguments), RequestFactory().get("/")
        wrapped = cache(view)
        responses = [wrapped(RequestFactory().get("/")) for _ in range(2)]
        assert [(each.text, is_hit(each)) for each in responses] == [
            (view(request).text, each) for each in (False, True)
        ]


@method_decorator(cache, "get")
class Titled(View):
    def get(self, request):
        self.title = titles()[0]
        return HttpResponse(self.title)


def adding_title(name):
    def method(self, request):
        response = getattr(Titled, name)(self, request)
        response["X-Title"] = self.title
        return response

    return type("Adding", (Titled,), {name: method})


@pytest.mark.parametrize("name", ["dispatch", "get"])
def test_a_class_view_gets_what_its_cached_method_leaves_on_it(real_site, name):
    (site := real_site("decorator")).route(Titled.as_view())
    assert site.warm().text == "Alpha"
    site.route(adding_title(name).as_view())
    assert [site.get()["X-Title"] for _ in range(3)] == ["Alpha"] * 3
    assert site.reasons() == {"page_request: has its view's attribute title changed by the view"}


def book_list(**members):
    generics = pytest.importorskip("rest_framework.generics")
    from rest_framework import serializers

    class Titles(serializers.Serializer):
        title = serializers.CharField()

    members = {"queryset": Book.objects.filter(pk=1), "serializer_class": Titles, **members}
    return cached_view("library", per_user=True)(type("Books", (generics.ListAPIView,), members)).as_view()


def test_a_renderer_gets_the_serializer(real_site):
    renderers = pytest.importorskip("rest_framework.renderers")

    class Columns(renderers.JSONRenderer):
        def render(self, data, *args):
            return super().render(list(data.serializer.child.fields))

    (site := real_site("decorator")).route(book_list())
    assert site.warm().json() == [{"title": "Alpha"}]
    site.route(book_list(renderer_classes=[Columns]))
    assert [site.text() for _ in range(3)] == ['["title"]'] * 3


def test_finalize_response_gets_the_paginator(real_site):
    pagination = pytest.importorskip("rest_framework.pagination")
    from rest_framework.views import APIView

    def finalize_response(self, request, response):
        response["X-Total"] = self.paginator.count
        return APIView.finalize_response(self, request, response)

    paging = {"pagination_class": pagination.LimitOffsetPagination}
    (site := real_site("decorator")).route(book_list(**paging))
    assert site.warm("/?limit=1").json()["count"] == 1
    site.route(book_list(**paging, finalize_response=finalize_response))
    assert [site.get("/?limit=1").get("X-Total") for _ in range(3)] == ["1"] * 3
