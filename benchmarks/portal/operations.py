"""Edits of the django CMS site, through the calls that its admin makes."""

import random

from cms.models import Page
from django.db import transaction

from benchmarks.portal import content


def list_articles():
    """The newest first."""
    return Page.objects.filter(reverse_id__startswith="article-").order_by("-pk")


class Operations:
    def __init__(self, contender):
        self.rng = random.Random(1)

    def list_paths(self):
        """Every page, the most popular first: the home page, the menu's, and the articles from the newest."""
        others = Page.objects.exclude(reverse_id__startswith="article-").order_by("depth", "path")
        return [page.get_absolute_url("en") for page in (*others, *list_articles())]

    @transaction.atomic
    def save_draft(self):
        published = content.latest_content(list_articles()[0]).versions.get()
        draft = published.copy(content.editor()).content
        draft.title = "A new title"
        draft.save()
        content.add_text(self.rng, draft, "content")

    @transaction.atomic
    def publish(self):
        """Publish what save_draft() has left."""
        content.publish(list_articles()[0])

    @transaction.atomic
    def add(self):
        content.publish(content.add_page(self.rng, "just-in", Page.objects.get(urls__slug="news")))

    @transaction.atomic
    def move(self):
        list_articles()[1].move_page(Page.objects.get(urls__slug="about"), "last-child")

    @transaction.atomic
    def unpublish(self):
        content.latest_content(list_articles()[2]).versions.get().unpublish(content.editor())

    @transaction.atomic
    def make_private(self):
        page = list_articles()[3]
        page.login_required = True
        page.save()
        page.clear_cache(menu=True)
