"""The figures of a view that has @cached_view and also lies behind the middleware."""

import pytest
from django.contrib.auth.models import User
from django.http import HttpResponse

from django_l2cache import cached_view
from django_l2cache.runtime import current
from django_l2cache.runtime.counters import PAGES
from tests.pages.conftest import is_hit


def counts():
    pages = current().namespaces["library"].counters.models[PAGES]
    return pages.hits, pages.misses, pages.bypasses


@pytest.mark.parametrize("method", ["get", "post"])
def test_a_request_that_goes_past_both_counts_once(real_site, method):
    (site := real_site()).serve(cached_view("library")(lambda request: HttpResponse()))
    site.get(method=method, authorization="Bearer token")
    assert counts() == (0, 0, 1)


def test_a_users_hit_is_not_also_the_middlewares_bypass(real_site):
    (site := real_site()).serve(cached_view("library", per_user=True)(lambda request: HttpResponse()))
    (client := site.client()).force_login(User.objects.create(username="ann"))
    assert [is_hit(site.get(client=client)) for _ in range(3)] == [False, True, True]
    assert (counts(), site.reasons()) == ((2, 1, 0), set())
