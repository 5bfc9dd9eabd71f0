"""The magazine's tree of pages, in django CMS."""

import random

from cms.api import add_plugin, create_page
from cms.models import PageContent
from django.contrib.auth.models import User
from django.db import transaction

from benchmarks.web import words

SECTIONS = ["news", "guides", "recipes"]


@transaction.atomic
def create(size=120):
    rng = random.Random(0)
    User.objects.create(username="editor", is_staff=True, is_superuser=True)
    pages = {slug: add_page(rng, slug) for slug in ("home", *SECTIONS, "about", "contact")}
    for page in pages.values():
        add_text(rng, latest_content(page), "sidebar")
    add_plugin(placeholder(latest_content(pages["contact"]), "content"), "ContactForm", "en")
    pages |= {slug: add_page(rng, slug, pages["about"]) for slug in ("team", "jobs")}
    for n in range(size):
        pages[f"article-{n}"] = add_page(rng, f"article-{n}", pages[SECTIONS[n % len(SECTIONS)]])
    for page in pages.values():
        publish(page)
    pages["home"].set_as_homepage()


def add_page(rng, slug, parent=None):
    """Add a page, as a draft."""
    page = create_page(
        words(rng, 3),
        "portal/page.html",
        "en",
        slug=slug,
        reverse_id=slug,
        parent=parent,
        meta_description=words(rng, 15),
        in_navigation=True,
        created_by=editor(),
    )
    for _ in range(5):
        add_text(rng, latest_content(page), "content")
    return page


def add_text(rng, content, slot):
    add_plugin(placeholder(content, slot), "TextPlugin", "en", body=f"<p>{words(rng, 60)}.</p>")


def publish(page):
    latest_content(page).versions.get().publish(editor())


def latest_content(page):
    return PageContent.admin_manager.filter(page=page).latest("pk")


def placeholder(content, slot):
    return content.rescan_placeholders()[slot]


def editor():
    return User.objects.get(username="editor")
