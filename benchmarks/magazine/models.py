"""A magazine with the usual parts of a Wagtail site."""

from django.core.paginator import Paginator
from django.db import models
from modelcluster.contrib.taggit import ClusterTaggableManager
from modelcluster.fields import ParentalKey
from taggit.models import TaggedItemBase
from wagtail import blocks
from wagtail.contrib.forms.models import AbstractForm, AbstractFormField
from wagtail.contrib.settings.models import BaseSiteSetting, register_setting
from wagtail.fields import StreamField
from wagtail.images.blocks import ImageChooserBlock
from wagtail.models import Orderable, Page
from wagtail.snippets.blocks import SnippetChooserBlock
from wagtail.snippets.models import register_snippet


def image_field():
    return models.ForeignKey("wagtailimages.Image", models.SET_NULL, null=True, blank=True, related_name="+")


@register_snippet
class Author(models.Model):
    name = models.CharField(max_length=80)
    photo = image_field()


@register_snippet
class Notice(models.Model):
    text = models.CharField(max_length=200)
    link = models.ForeignKey(Page, models.CASCADE, related_name="+")


@register_setting
class Footer(BaseSiteSetting):
    text = models.CharField(max_length=200)


class Figure(blocks.StructBlock):
    image = ImageChooserBlock()
    caption = blocks.CharBlock()

    class Meta:
        template = "magazine/figure.html"


class Body(blocks.StreamBlock):
    heading = blocks.CharBlock()
    paragraph = blocks.RichTextBlock()
    quote = blocks.BlockQuoteBlock()
    figure = Figure()
    notice = SnippetChooserBlock(Notice, template="magazine/notice.html")
    links = blocks.ListBlock(blocks.PageChooserBlock(), template="magazine/links.html")


class Content(Page):
    intro = models.TextField(blank=True)
    image = image_field()
    body = StreamField(Body(), blank=True)

    class Meta:
        abstract = True


class StandardPage(Content):
    template = "magazine/page.html"


class HomePage(Content):
    template = "magazine/list.html"

    def get_context(self, request):
        latest = Article.objects.live().public().order_by("-date")[:4]
        return {**super().get_context(request), "articles": latest}


class Section(Content):
    template = "magazine/list.html"

    def get_context(self, request):
        articles = Paginator(Article.objects.child_of(self).live().order_by("-date"), 8)
        return {**super().get_context(request), "articles": articles.get_page(request.GET.get("page"))}


class ArticleTag(TaggedItemBase):
    content_object = ParentalKey("Article", related_name="tagged_items")


class Article(Content):
    date = models.DateField()
    tags = ClusterTaggableManager(through=ArticleTag, blank=True)

    def tag_names(self):
        return sorted(tag.name for tag in self.tags.all())

    def more(self):
        return self.get_siblings(inclusive=False).live().specific()[:3]


class Byline(Orderable):
    article = ParentalKey(Article, related_name="bylines")
    author = models.ForeignKey(Author, models.CASCADE, related_name="+")


class FormPage(AbstractForm):
    pass


class FormField(AbstractFormField):
    page = ParentalKey(FormPage, related_name="form_fields")
