"""django CMS with djangocms-versioning. Its own caches have their defaults."""

import pytest

from tests.sites.conftest import make_benchmark_site

CONTACT = "/en/contact/"


@pytest.fixture(scope="module")
def application(tmp_path_factory):
    return make_benchmark_site(tmp_path_factory, "portal", "django CMS", size=4)


def test_the_settings_pass_the_checks(site):
    assert site.cached.call("list_warnings") == []


def test_every_anonymous_visitor_gets_the_stored_page(site):
    assert site.get_until_hit("/en/").cookies == {"django_language": "en"}
    assert site.get_until_hit("/en/", ["django_language=en"] * 2).cookies == {}
    assert site.get("/en/", ["django_language=en; _ga=1"] * 2).is_hit
    site.get_until_hit("/en/", site.start_session())
    assert site.get("/en/", site.start_session()).is_hit


def test_a_page_with_a_plugin_that_forbids_caching_is_not_stored(site):
    pages = [site.get(CONTACT) for _ in range(4)]
    assert not any(page.is_hit for page in pages)
    assert len({page.cookies["csrftoken"] for page in pages}) == 4


def test_every_page_follows_every_edit(site):
    paths = [path for path in site.operate("list_paths") if path != CONTACT]
    edited, moved, withdrawn, private = paths[-4:]

    def edit(name):
        """Store every page, make the edit, and return every page as its next visitor gets it."""
        for path in paths:
            if site.get(path).status == 200:
                site.get_until_hit(path)
        site.operate(name)
        return {path: site.get(path) for path in paths}

    assert b"A new title" not in edit("save_draft")[edited].body
    pages = edit("publish")
    assert b"A new title" in pages[edited].body
    assert b"A new title" in pages["/en/news/"].body
    pages = edit("move")
    assert pages[moved].status == 404
    assert b"/en/about/article-2/" in pages["/en/about/"].body
    assert site.get("/en/about/article-2/").status == 200
    assert edit("unpublish")[withdrawn].status == 404
    assert edit("make_private")[private].status == 302


def test_a_hit_is_traced(site):
    assert site.trace_a_hit("/en/").count("SERVER") == 1
