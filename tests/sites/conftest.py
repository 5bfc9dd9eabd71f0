"""Runs each site with and without the app. A test module names its `application`."""

import re
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest

from benchmarks.process import Process
from benchmarks.web import comparable
from tests.sites.server import Server

CHECKOUT = Path(__file__).resolve().parents[2]
# The third request is the first that can be a hit. The application's own caches may take two more to fill.
VISITS_UNTIL_A_HIT = 5
# Headers that tell how old a response is, or that only the page cache adds.
INCOMPARABLE = {"Age", "Cache-Control", "Cache-Status", "ETag", "Expires"}


class Application(NamedTuple):
    directory: Path  # With its database filled.
    settings: str
    operations: str
    heading: str  # In docs/recipes.md.


def make_benchmark_site(tmp_path_factory, project, heading, size, overrides=""):
    """Make a small copy of one of the benchmark's sites."""
    directory, package = tmp_path_factory.mktemp(project), f"benchmarks.{project}"
    overrides += "\ndel STORAGES\nMEDIA_ROOT = 'media'\n"  # Every process needs the images.
    (directory / "site_settings.py").write_text(f"from {package}.settings import *\n{overrides}")
    application = Application(directory, "site_settings", f"{package}.operations", heading)
    with Process(Server, *application[:3]) as process:
        process.call("create_tables")
        process.call("run", f"{package}.content.create", size)
    return application


def read_settings(page, heading):
    [section] = re.findall(rf"^## {heading}\n(.*?)(?=^## |\Z)", (CHECKOUT / page).read_text(), re.M | re.S)
    blocks = re.findall(r"^```python\n(.*?)^```$", section, re.M | re.S)
    assert blocks
    return "".join(blocks)


class Site:
    """The same site twice, each with a database of its own. Only `cached` has the app."""

    def __init__(self, cached, plain, is_traced):
        self.cached, self.plain, self.is_traced = cached, plain, is_traced

    def operate(self, name):
        for process in (self.cached, self.plain):
            process.begin("operate", name)
        result = self.cached.result()
        assert self.plain.result() == result
        return result

    def start_session(self):
        return [process.call("run", "benchmarks.web.start_session") for process in (self.cached, self.plain)]

    def get(self, url, cookies=("", "")):
        """Return the page, which must equal the one without the app."""
        page = self._get_and_compare(url, cookies)
        # The audit sends one hit in 1,000 past the cache.
        is_bypass = "bypass" in page.headers.get("Cache-Status", "")
        return self._get_and_compare(url, cookies) if is_bypass else page

    def _get_and_compare(self, url, cookies):
        for process, cookie in zip((self.cached, self.plain), cookies, strict=True):
            process.begin("request", url, cookie)
        page, right = self.cached.result(), self.plain.result()
        assert comparable(page[:2]) == comparable(right[:2]), url
        assert page.cookies.keys() == right.cookies.keys(), url
        assert without(page.headers, INCOMPARABLE) == without(right.headers, INCOMPARABLE), url
        assert not right.is_hit
        return page

    def get_until_hit(self, url, cookies=("", "")):
        for _ in range(VISITS_UNTIL_A_HIT):
            if (page := self.get(url, cookies)).is_hit:
                assert "hit" in page.headers["Cache-Status"]
                return page
        pytest.fail("\n".join(self.cached.call("run", "django_l2cache.pages.explaining.explain_url", url)))

    def trace_a_hit(self, url):
        """Return the kinds of a hit's spans."""
        if not self.is_traced:
            pytest.skip("only under OpenTelemetry")
        self.get_until_hit(url)
        self.cached.call("take_spans")
        assert self.get(url).is_hit
        return self.cached.call("take_spans")


def without(headers, names):
    return {name: value for name, value in headers.items() if name not in names}


@pytest.fixture(scope="module", params=["readme", "readme, traced", "recipe"])
def site(request, application, tmp_path_factory):
    recipe = read_settings("README.md", "Start with a trial run")
    recipe += 'del L2CACHE["AUDIT"]\n'  # The README says to remove that line after the trial.
    recipe += read_settings("README.md", "Whole pages")
    if "recipe" in request.param:
        recipe += read_settings("docs/recipes.md", application.heading)
    with ExitStack() as stack:

        def start(*options):
            directory = tmp_path_factory.mktemp("site")
            shutil.copytree(application.directory, directory, dirs_exist_ok=True)
            arguments = (directory, application.settings, application.operations, *options)
            return stack.enter_context(Process(Server, *arguments))

        is_traced = "traced" in request.param
        site = Site(start(recipe, is_traced), start(), is_traced)
        site.cached.call("manage", "migrate", "django_l2cache", "--verbosity=0")
        yield site
        assert site.cached.call("count_mismatches") == 0
