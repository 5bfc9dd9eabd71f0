"""An Oscar shop with Oscar's own views and templates."""

import re

import pytest

from tests.sites.conftest import make_benchmark_site

CATALOGUE = "/catalogue/"
# Oscar takes its lists of products from a search index.
SEARCH = """
HAYSTACK_CONNECTIONS = {
    "default": {"ENGINE": "haystack.backends.whoosh_backend.WhooshEngine", "PATH": "index"},
}
"""


@pytest.fixture(scope="module")
def application(tmp_path_factory):
    return make_benchmark_site(tmp_path_factory, "shop", "Oscar", size=8, overrides=SEARCH)


def find_token(page):
    return re.search(rb'name="csrfmiddlewaretoken" value="(\w+)"', page.body)[1].decode()


def add_to_basket(site, token, cookie):
    form = {"csrfmiddlewaretoken": token, "quantity": 1}
    return site.cached.call("request", "/basket/add/1/", cookie, form)


def test_the_settings_pass_the_checks(site):
    assert site.cached.call("list_warnings") == []


def test_every_anonymous_visitor_gets_the_stored_catalogue(site):
    assert b"/basket/add/1/" in site.get_until_hit(CATALOGUE).body
    site.get_until_hit(CATALOGUE, site.start_session())
    assert site.get(CATALOGUE, site.start_session()).is_hit


def test_a_stored_page_follows_a_price(site):
    prices = re.compile("£[\\d.]+".encode())
    before = prices.findall(site.get_until_hit(CATALOGUE).body)
    site.operate("change_price")
    assert prices.findall(site.get_until_hit(CATALOGUE).body) != before


def test_a_stored_form_works_for_its_visitor_alone_and_shows_nobody_else_the_basket(site):
    mine, theirs = site.get_until_hit(CATALOGUE), site.get_until_hit(CATALOGUE)
    cookie = f"csrftoken={mine.cookies['csrftoken']}"
    assert add_to_basket(site, find_token(theirs), cookie).status == 403
    added = add_to_basket(site, find_token(mine), cookie)
    assert added.status == 302

    cookie = "; ".join([cookie, *(f"{name}={value}" for name, value in added.cookies.items())])
    assert b"has been added to your" in site.cached.call("request", CATALOGUE, cookie).body
    assert b"has been added to your" not in site.get_until_hit(CATALOGUE).body


def test_a_product_page_is_made_for_each_visitor_since_it_counts_its_views(site):
    url = re.search(rb'href="(/catalogue/[\w-]+_\d+/)"', site.get(CATALOGUE).body)[1].decode()
    pages = [site.get(url) for _ in range(4)]
    assert not any(page.is_hit for page in pages)
    assert all("oscar_history" in page.cookies for page in pages)


def test_a_hit_is_traced(site):
    assert site.trace_a_hit(CATALOGUE).count("SERVER") == 1
