"""Edits of the project that `wagtail start` makes."""

from home.models import HomePage
from wagtail.models import PageViewRestriction


class Operations:
    def __init__(self, contender):
        pass

    def add_story(self):
        HomePage.objects.get(depth=2).add_child(instance=HomePage(title="First title", slug="story"))

    def save_draft(self):
        story = HomePage.objects.get(slug="story")
        story.title = "Second title"
        story.save_revision()

    def publish(self):
        HomePage.objects.get(slug="story").latest_revision.publish()

    def make_private(self):
        PageViewRestriction.objects.create(page=HomePage.objects.get(slug="story"), restriction_type="login")
