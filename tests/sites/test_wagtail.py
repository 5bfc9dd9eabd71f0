"""A project as `wagtail start` makes it."""

import subprocess
import sys

import pytest

from benchmarks.process import Process
from tests.sites.conftest import Application
from tests.sites.server import Server


@pytest.fixture(scope="module")
def application(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wagtail")
    subprocess.run([sys.executable, "-m", "wagtail.bin.wagtail", "start", "mysite", directory], check=True)
    application = Application(directory, "mysite.settings.dev", "tests.sites.wagtail_operations", "Wagtail")
    with Process(Server, *application[:3]) as process:
        process.call("manage", "migrate", "--verbosity=0")
        process.call("operate", "add_story")
    return application


def test_the_settings_pass_the_checks(site):
    assert site.cached.call("list_warnings") == []


def test_every_anonymous_visitor_gets_the_stored_page(site):
    assert b"Welcome to your new Wagtail site" in site.get_until_hit("/").body
    assert site.get("/", ["_ga=1"] * 2).is_hit
    assert site.get("/?gclid=1").is_hit
    site.get_until_hit("/", site.start_session())
    assert site.get("/", site.start_session()).is_hit


def test_a_search_is_stored_for_its_own_words(site):
    assert b"No results found" in site.get_until_hit("/search/?query=kettle").body
    assert b'value="teapot"' in site.get("/search/?query=teapot").body


def test_a_page_outlives_a_draft_of_another_and_follows_its_own_edits(site):
    site.get_until_hit("/")
    site.get_until_hit("/story/")

    site.operate("save_draft")
    assert site.get("/").is_hit
    assert b"First title" in site.get_until_hit("/story/").body

    site.operate("publish")
    assert b"Second title" in site.get_until_hit("/story/").body

    site.operate("make_private")
    assert site.get("/story/").status == 302


def test_a_hit_is_traced(site):
    assert site.trace_a_hit("/").count("SERVER") == 1
