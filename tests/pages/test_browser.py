"""Two visitors of the demo shop in Chromium, each with cookies of their own."""

import os
import shutil
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.demo_site import DemoSite
from tests.support.requirements import require

# The demo always runs on SQLite, so other databases would add nothing.
pytestmark = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

LISTING = "/search/?q="
WHOLE = "whole page from the cache"
PATIENCE = 90_000


@pytest.fixture
def visitors(tmp_path):
    path = (
        os.environ.get("L2CACHE_TEST_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    require(path, "needs chromium on the PATH, or at L2CACHE_TEST_CHROMIUM")
    site = DemoSite(tmp_path, products=5)
    with (
        site.serve("--threads=4", workers=1) as url,
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=path)) as browser,
    ):
        pages = [browser.new_context(base_url=url).new_page() for _ in range(2)]
        for page in pages:
            page.set_default_timeout(PATIENCE)
        yield *pages, site.admin_password


def is_hit(page, path=LISTING):
    page.goto(path)
    return WHOLE in page.locator(".meter").inner_text()


def test_two_visitors_share_a_page_until_one_signs_in_and_edits_it(visitors):
    guest, owner, password = visitors
    assert (is_hit(guest), is_hit(guest), is_hit(owner)) == (False, False, True)
    assert guest.locator("main").inner_text() == owner.locator("main").inner_text()

    # Each visitor's token works, and its cookie splits no other page.
    for page in (guest, guest, guest, owner):
        page.goto("/product/1/")
    for page, text in ((guest, "From the guest"), (owner, "From the owner")):
        page.get_by_label("Rating").select_option("5")
        page.locator("[name=text]").fill(text)
        page.get_by_role("button", name="Post review").click()
        expect(page.get_by_role("cell", name=text)).to_be_visible(timeout=PATIENCE)
    assert (is_hit(owner), is_hit(owner), is_hit(guest)) == (False, False, True)

    owner.goto("/admin/catalog/product/1/change/")
    owner.get_by_label("Username").fill("admin")
    owner.get_by_label("Password:").fill(password)
    owner.get_by_role("button", name="Log in").click()
    owner.locator("[name=name]").fill("Renamed by the owner")
    owner.get_by_role("button", name="Save", exact=True).click()
    owner.wait_for_url("**/admin/catalog/product/")

    for was_stored in (False, False, True):
        assert (is_hit(owner), is_hit(guest)) == (False, was_stored)
        assert "Signed in as admin" in owner.content() and "Signed in" not in guest.content()
        assert "Renamed by the owner" in owner.content() and "Renamed by the owner" in guest.content()
