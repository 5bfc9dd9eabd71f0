"""The admin in Chromium, on the demo shop under gunicorn, with a strict content security policy."""

import os
import re
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from time import monotonic, sleep

import pytest
from django.conf import settings
from playwright.sync_api import expect, sync_playwright

from demo_project.visitor import Visitor
from tests.demo_site import DemoSite
from tests.support.requirements import require

# The demo always runs on SQLite, so other databases would add nothing.
pytestmark = pytest.mark.vendor("sqlite")
on_one_store = pytest.mark.store("file")

ADMIN = "/admin/django_l2cache/namespace/"
PAGES = ["", "catalog/change/", "pages/", "pages/?q=/", "uncached/", "entries/", "clear/", "invalidate/"]
WORKERS = 3
PATIENCE = 90


@pytest.fixture(scope="module")
def chromium():
    path = (
        os.environ.get("L2CACHE_TEST_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    require(path, "needs chromium on the PATH, or at L2CACHE_TEST_CHROMIUM")
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=path)) as browser,
    ):
        yield browser


@pytest.fixture(scope="module")
def shop(chromium, tmp_path_factory):
    environment = {"DJANGO_SETTINGS_MODULE": "tests.admin.strict_demo"}
    if settings.TEST_STORE == "redis":
        environment |= {
            "DEMO_REDIS_URL": settings.TEST_REDIS_URL,
            "DEMO_KEY_PREFIX": f"{settings.TEST_RUN}_demo",
            "DEMO_L2CACHE": '{"REDIS_OPTIONS": {"TIMEOUT": 10}}',
        }
    site = DemoSite(tmp_path_factory.mktemp("shop"), **environment)
    with site.serve("--threads=2", workers=WORKERS) as site.url:
        site.manage("browse_shop", site.url, "--requests=60")
        product_in_every_worker(site)
        with closing(chromium.new_context(base_url=site.url)) as context:
            page = context.new_page()
            page.goto(ADMIN, timeout=PATIENCE * 1000)
            page.get_by_label("Username").fill("admin")
            page.get_by_label("Password:").fill(site.admin_password)
            page.get_by_role("button", name="Log in").click(timeout=PATIENCE * 1000)
            page.wait_for_url(site.url + ADMIN)
            site.session = context.storage_state()
        yield site


@pytest.fixture
def open_page(chromium, shop):
    """Open a logged-in page. The test fails if it breaks the policy or asks another host for anything."""
    problems, contexts = [], []

    def note(message):
        if message.type == "error" and "favicon" not in message.location["url"]:
            problems.append(message.text)

    def open_page(address="", **options):
        contexts.append(
            context := chromium.new_context(base_url=shop.url, storage_state=shop.session, **options)
        )
        context.set_default_timeout(PATIENCE * 1000)
        context.on("console", note)
        context.on(
            "request", lambda request: request.url.startswith(shop.url) or problems.append(request.url)
        )
        page = context.new_page()
        assert "default-src 'self'" in page.goto(ADMIN + address).headers["content-security-policy"]
        return page

    expect.set_options(timeout=PATIENCE * 1000)
    yield open_page
    for context in contexts:
        context.close()
    assert problems == []


def until(condition):
    """Wait for the workers' next reports."""
    deadline = monotonic() + PATIENCE
    while not condition():
        assert monotonic() < deadline
        sleep(0.3)


def tile(page, name):
    page.reload()
    return page.locator(".l2-tiles div", has_text=name).locator("dd").inner_text()


def product_in_every_worker(shop):
    """Return each worker's text of the first product's page."""
    seen, opener, deadline = {}, Visitor(shop.url).opener, monotonic() + PATIENCE

    def visit(_):
        with opener.open(f"{shop.url}/product/1/", timeout=PATIENCE) as response:
            seen[response.headers["X-Worker"]] = response.read().decode()

    with ThreadPoolExecutor(8) as pool:
        while len(seen) < WORKERS:
            assert monotonic() < deadline
            list(pool.map(visit, range(16)))
    return list(seen.values())


def press_tab_until(page, locator):
    for _ in range(80):
        page.keyboard.press("Tab")
        if locator.evaluate("element => element === document.activeElement"):
            assert locator.evaluate("element => getComputedStyle(element).outlineStyle") != "none"
            return
    pytest.fail(f"the keyboard does not reach {locator}")


def test_the_first_visit_shows_the_traffic_of_all_workers(open_page):
    page = open_page()
    until(lambda: tile(page, "Not cached") != "0" and f"{WORKERS} are running" in page.inner_text("#content"))
    assert float(tile(page, "Hit ratio").removesuffix("%")) > 0
    reviews = page.get_by_role("table", name="Namespaces").get_by_role("row", name="reviews")
    expect(reviews).to_contain_text("uses the cache of catalog")
    expect(page.get_by_text("Healthy")).to_be_visible()

    page.get_by_role("link", name="Not cached").click()
    expect(page.get_by_text("it reads orders_customer, which is in no namespace").first).to_be_visible()
    page.goto(ADMIN + "catalog/change/")
    expect(page.locator(".l2-chain li").first).to_have_text("BlockingCache")
    assert max(bar.bounding_box()["height"] for bar in page.locator("rect.l2-hits").all()) > 0


@on_one_store
@pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 900), ("dark", 360)])
def test_every_page_fits_the_screen_and_can_be_read(open_page, scheme, width):
    page = open_page(color_scheme=scheme, viewport={"width": width, "height": 800})
    for address in PAGES:
        page.goto(ADMIN + address)
        if address == "entries/":
            page.locator("#content summary").first.click()
        assert page.evaluate(TOO_WIDE) == [], address
        assert page.evaluate(TOO_FAINT) == [], address


@on_one_store
def test_an_entry_is_found_opened_and_evicted_from_the_keyboard(open_page):
    page = open_page("entries/")
    press_tab_until(page, page.get_by_role("textbox", name="Search"))
    page.keyboard.type("catalog.Product limit")
    page.keyboard.press("Enter")
    page.wait_for_url(re.compile("q=catalog"))
    press_tab_until(page, page.locator("#content summary").first)
    page.keyboard.press("Enter")
    expect(page.locator("details[open]")).to_contain_text("Rows (")
    press_tab_until(page, page.locator("details[open]").get_by_role("link", name="Evict this entry"))
    page.keyboard.press("Enter")
    page.wait_for_url(re.compile("/evict/"))
    press_tab_until(page, page.get_by_role("button", name="Yes, evict"))
    page.keyboard.press("Enter")
    expect(page.locator(".messagelist")).to_contain_text("Evicted the entry")
    expect(page.get_by_role("textbox", name="Search")).to_have_value("catalog.Product limit")


@on_one_store
@pytest.mark.parametrize("width", [1280, 360])
def test_a_long_link_in_a_review_leaves_the_shop_within_the_screen(chromium, shop, width):
    link = f"https://example.com/{width}{'x' * 270}"
    with closing(
        chromium.new_context(base_url=shop.url, viewport={"width": width, "height": 800})
    ) as context:
        context.set_default_timeout(PATIENCE * 1000)
        page = context.new_page()
        page.goto("/product/2/")
        page.get_by_label("Your review").fill(link)
        page.get_by_role("button", name="Post review").click()
        page.get_by_role("cell", name=link).wait_for()
        for address in ("/product/2/", f"/search/?q={link}"):
            page.goto(address)
            assert page.evaluate("document.documentElement.scrollWidth") <= width, address


def test_clear_reaches_every_worker(shop, open_page):
    shop.manage("l2cache", "clear")  # So that no entry expires during the test.
    product_in_every_worker(shop)
    with closing(sqlite3.connect(shop.env["DEMO_DATABASE"])) as database, database:
        database.execute("UPDATE catalog_product SET name = 'Changed by hand' WHERE id = 1")
    assert not any("<h1>Changed by hand" in text for text in product_in_every_worker(shop))

    page = open_page("catalog/change/")
    page.get_by_role("link", name="Clear this namespace").click()
    expect(page.get_by_label("Namespace:")).to_have_value("catalog")
    page.get_by_role("button", name="Yes, clear").click()
    expect(page.locator(".messagelist")).to_contain_text("Cleared the namespace “catalog”.")
    assert all("<h1>Changed by hand" in text for text in product_in_every_worker(shop))


TOO_WIDE = """() => [...document.querySelectorAll('#content *')]
    .filter(e => !e.closest('.l2-rows table') && e.checkVisibility())
    .filter(e => e.getBoundingClientRect().right > document.documentElement.clientWidth)
    .map(e => e.outerHTML.slice(0, 80))"""

# Text whose contrast with its background is below 4:1, which the admin's own links just pass.
TOO_FAINT = r"""() => {
    const channels = colour => colour.match(/[\d.]+/g).map(Number);
    const luminance = colour => channels(colour).slice(0, 3)
        .map(value => ((value / 255 + 0.055) / 1.055) ** 2.4)
        .reduce((sum, value, at) => sum + [0.2126, 0.7152, 0.0722][at] * value, 0.05);
    const background = e => channels(getComputedStyle(e).backgroundColor)[3] === 0
        ? background(e.parentElement) : getComputedStyle(e).backgroundColor;
    return [...document.querySelectorAll('#content *')]
        .filter(e => e.checkVisibility() && [...e.childNodes].some(n => n.nodeType === 3 && n.data.trim()))
        .filter(e => {
            const ratio = luminance(getComputedStyle(e).color) / luminance(background(e));
            return Math.max(ratio, 1 / ratio) < 4;
        })
        .map(e => e.outerHTML.slice(0, 80));
}"""
