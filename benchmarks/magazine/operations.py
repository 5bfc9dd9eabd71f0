"""Requests to the Wagtail site, and edits through the calls that its admin makes."""

from datetime import date

from wagtail.models import Page

from benchmarks.magazine.models import Article, Author
from benchmarks.web import fetch

URLS = [
    "/",
    "/news/",
    "/news/article-117/",
    "/about/team/",
    "/guides/?page=2",
    "/guides/article-118/",
    "/recipes/article-119/",
    "/recipes/article-2/",
]


class Operations:
    def __init__(self, contender):
        self.statuses = [200]

    def page(self, n):
        return fetch(URLS[n], statuses=self.statuses)

    def list_paths(self):
        """Every page, the most popular first: the home page, the menu's, and the articles from the newest."""
        articles = Article.objects.order_by("-date")
        others = Page.objects.filter(depth__gt=1).not_type(Article).order_by("depth", "path")
        return [page.url for page in (*others, *articles)]

    def save_draft(self):
        article = Article.objects.get(slug="article-117")
        article.title = "A working title"
        article.save_revision()

    def publish(self):
        article = Article.objects.get(slug="article-117")
        article.title = "A new title"
        article.save_revision().publish()

    def add(self):
        image = Author.objects.order_by("pk").first().photo
        article = Article(title="Just in", date=date(2026, 1, 1), image=image, live=False)
        Page.objects.get(slug="news").add_child(instance=article)
        article.save_revision().publish()

    def move(self):
        Page.objects.get(slug="article-118").move(Page.objects.get(slug="news"), pos="last-child")
        self.statuses += [301, 404]

    def change_snippet(self):
        author = Article.objects.get(slug="article-117").bylines.first().author
        author.name = "A new name"
        author.save()

    def unpublish(self):
        Page.objects.get(slug="jobs").specific.unpublish()

    def delete(self):
        Page.objects.get(slug="article-119").delete()
