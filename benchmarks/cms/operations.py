"""Requests to the Wagtail site, and edits through the calls that its admin makes."""

from datetime import date

from wagtail.models import Page

from benchmarks.cms.models import Article, Author
from benchmarks.web import comparable, fetch

URLS = [
    "/",
    "/news/",
    "/news/article-57/",
    "/about/team/",
    "/guides/?page=2",
    "/guides/article-58/",
    "/recipes/article-59/",
    "/recipes/article-2/",
]
SESSION = f"sessionid={'0' * 32}"


class Operations:
    def __init__(self, contender):
        self.statuses = [200]

    def page(self, n):
        return fetch(URLS[n], statuses=self.statuses)

    def page_with_session(self, n):
        return fetch(URLS[n], SESSION, self.statuses)

    def form(self, n):
        return comparable(fetch("/contact/"))

    def publish(self):
        article = Article.objects.get(slug="article-57")
        article.title = "A new title"
        article.save_revision().publish()

    def add(self):
        image = Author.objects.order_by("pk").first().photo
        article = Article(title="Just in", date=date(2026, 1, 1), image=image, live=False)
        Page.objects.get(slug="news").add_child(instance=article)
        article.save_revision().publish()

    def move(self):
        Page.objects.get(slug="article-58").move(Page.objects.get(slug="news"), pos="last-child")
        self.statuses += [301, 404]

    def change_snippet(self):
        author = Article.objects.get(slug="article-57").bylines.first().author
        author.name = "A new name"
        author.save()

    def unpublish(self):
        Page.objects.get(slug="jobs").specific.unpublish()

    def delete(self):
        Page.objects.get(slug="article-59").delete()
