"""The demo shop, run as its users run it: separate processes that share only the database and versions."""

import socket
import subprocess
import sys
from contextlib import ExitStack
from http.client import HTTPResponse
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.parse import urlsplit

import pytest

from demo_project.visitor import Visitor
from tests.demo_site import CHECKOUT, DemoSite

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="gunicorn does not run on Windows")

WORKERS = 4
RENAME = (
    "from demo_project.catalog.models import Product;"
    "product = Product.objects.get(pk=1); product.name = {!r}; product.save()"
)
PRINT_HITS = """
from django.test import Client
from django_l2cache.signals import cache_hit

cache_hit.connect(lambda key, **kwargs: key.model or print(key.sql), weak=False)
for path in ["/all/", "/all/", "/orders/", "/orders/"]:
    Client(SERVER_NAME="localhost").get(path)
"""


class Page(NamedTuple):
    queries: int
    text: str

    @property
    def content(self):
        return self.text.partition("<main>")[2]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return DemoSite(tmp_path_factory.mktemp("demo"), products=60)


@pytest.fixture(scope="module")
def url(site):
    with site.serve(workers=WORKERS) as url:
        yield url


def from_every_worker(url, path):
    """Fetch a page once from each worker.

    A worker that holds an unfinished request takes no other, so the last of four requests is answered only
    once all four workers hold one.
    """
    address = urlsplit(url)
    pages = {}
    with ExitStack() as stack:
        clients = []
        for _ in range(WORKERS):
            client = stack.enter_context(socket.create_connection((address.hostname, address.port), 60))
            client.sendall(f"GET {path} HTTP/1.1\r\nHost: {address.netloc}\r\n".encode())
            clients.append(client)
        for client in reversed(clients):
            client.sendall(b"\r\n")
            with client, HTTPResponse(client) as response:
                response.begin()
                assert response.status == 200
                page = Page(int(response.headers["X-Query-Count"]), response.read().decode())
                pages[response.headers["X-Worker"]] = page
    assert len(pages) == WORKERS
    return pages


def warm(url, path, queries=0):
    from_every_worker(url, path)
    pages = from_every_worker(url, path)
    assert [page.queries for page in pages.values()] == [queries] * WORKERS
    return pages


def test_no_worker_serves_the_old_row_after_a_write_from_the_shell(site, url):
    before = warm(url, "/product/1/")
    assert not any("Renamed in the shell" in page.text for page in before.values())

    site.manage("shell", "-c", RENAME.format("Renamed in the shell"))

    after = from_every_worker(url, "/product/1/")
    assert after.keys() == before.keys(), "a worker that restarted would have been cold anyway"
    for page in after.values():
        assert "<h1>Renamed in the shell</h1>" in page.text
        assert page.queries > 0
    for page in from_every_worker(url, "/product/1/").values():
        assert "<h1>Renamed in the shell</h1>" in page.text
        assert page.queries == 0


@pytest.mark.parametrize(
    ("path", "uncacheable"),
    [
        ("/?", 0),
        ("/all/?", 0),
        ("/category/kitchen/?sort=rating", 0),
        ("/search/?q=oak", 0),
        ("/orders/?", 1),
    ],
)
def test_a_warm_page_equals_the_uncached_one(url, path, uncacheable):
    cached = warm(url, path, queries=uncacheable)
    for worker, page in from_every_worker(url, f"{path}&cache=off").items():
        assert page.queries > uncacheable
        assert f"{page.queries} database quer" in page.text
        assert "€" in page.content
        # Links on the page carry the parameter along.
        assert page.content.replace("&amp;cache=off", "") == cached[worker].content


def test_a_page_is_cached_whole_unless_it_reads_the_clock_or_an_untracked_table(url):
    for path, uncacheable, is_whole in [("/", 0, True), ("/product/5/", 0, False), ("/orders/", 1, False)]:
        from_every_worker(url, path)  # A page is stored once two renderings agree.
        pages = warm(url, path, uncacheable).values()
        assert {"whole page from the cache" in page.text for page in pages} == {is_whole}


def test_a_review_shows_on_every_worker_as_text(url):
    warm(url, "/product/2/")
    visitor = Visitor(url)
    visitor.open("/product/2/")

    visitor.open("/product/2/", {"rating": 4, "text": "<b>bold</b> <!-- meter -->"})

    for page in from_every_worker(url, "/product/2/").values():
        assert "&lt;b&gt;bold&lt;/b&gt; &lt;!-- meter --&gt;" in page.text


def test_an_order_shows_on_every_worker(url):
    before = warm(url, "/orders/", queries=1)
    visitor = Visitor(url)
    visitor.open("/product/3/")

    visitor.open("/product/3/buy/", {})

    # 60 products come with 30 orders.
    assert not any("<tr><td>31</td>" in page.text for page in before.values())
    assert all("<tr><td>31</td>" in page.text for page in from_every_worker(url, "/orders/").values())


def test_the_fragment_and_the_function_follow_what_they_read(site, url):
    name = "Renamed for the fragment and the report"
    for path, uncacheable in (("/all/", 0), ("/orders/", 1)):
        assert not any(name in page.text for page in warm(url, path, uncacheable).values())

    site.manage(
        "shell",
        "-c",
        f"Category.objects.update(name={name!r}); Brand.objects.filter(pk=1).update(name={name!r})",
    )

    for path, shown in (("/all/", f'<span class="quiet">{name}<'), ("/orders/", f"<th>{name}</th><td>100%")):
        assert all(shown in page.content for page in from_every_worker(url, path).values())


def test_the_fragment_and_the_function_are_hits(site):
    assert site.manage("shell", "-v0", "-c", PRINT_HITS).splitlines() == [
        "storefront/top_hundred.html:7",
        "demo_project.storefront.views.revenue_by_category",
    ]


def test_bad_input_is_answered_without_a_server_error(url):
    visitor = Visitor(url)
    assert "No products found" in visitor.open("/search/?q=%00%25&sort=nonsense&page=x")
    visitor.open("/product/4/")
    assert "Select a valid choice" in visitor.open("/product/4/", {"rating": 9, "text": "Too good"})
    with pytest.raises(HTTPError, match="404") as caught:
        visitor.open(f"/product/{10**30}/")
    caught.value.close()


@pytest.mark.parametrize("model", ["Product", "OrderLine"])
def test_no_form_takes_a_negative_price(site, model):
    code = (
        f"from django.forms import modelform_factory; form = modelform_factory({model}, fields=['price']);"
        "print([form({'price': price}).is_valid() for price in ('-0.01', '0', '5')])"
    )
    assert site.manage("shell", "--verbosity=0", "-c", code).strip() == "[False, True, True]"


def test_the_tour_measures_each_step(site):
    rows = [line.split() for line in site.manage("tour").splitlines() if line.endswith(" us")]
    steps = [(row[0], float(row[-4]), float(row[-3])) for row in rows]
    price = steps[0][1]
    raised = pytest.approx(price + 10)
    assert steps == [
        ("Without", price, 1),
        ("Miss:", price, 1),
        ("Hit:", price, 0),
        ("Write:", raised, 1),
        ("Hit:", raised, 0),
        ("In", 1, 1),
        ("Rollback:", raised, 0),
    ]


def test_the_cache_adds_no_migration_and_no_warning(site):
    assert "No changes detected" in site.manage("makemigrations", "--check", "--dry-run")
    assert "no issues" in site.manage("check", "--database=default")


@pytest.mark.parametrize(
    ("arguments", "message"), [(["--serve"], "Unknown argument: --serve"), (["--port"], "needs a number")]
)
def test_the_script_refuses_bad_arguments(arguments, message):
    done = subprocess.run([CHECKOUT / "scripts/demo", *arguments], capture_output=True, text=True)
    assert done.returncode == 2
    assert message in done.stderr
