import random
from datetime import date, timedelta

from wagtail.images.models import Image
from wagtail.models import Collection, Locale, Page, Site
from wagtail.rich_text import RichText

from benchmarks.magazine import models
from benchmarks.web import picture, words

SECTIONS = ["news", "guides", "recipes"]
ARTICLES = 120
RENDITIONS = ["fill-400x200", "fill-160x120", "width-300", "fill-50x50"]


def create():
    rng = random.Random(0)
    Locale.objects.create(language_code="en")
    Collection.add_root(name="Root")
    images = [Image.objects.create(title=words(rng, 3), file=picture(rng, n)) for n in range(24)]
    for image in images:
        for spec in RENDITIONS:
            image.get_rendition(spec)
    authors = [models.Author.objects.create(name=words(rng, 2), photo=photo) for photo in images[:6]]

    def add(parent, model, slug, **fields):
        content = {"title": words(rng, 3), "intro": words(rng, 30), "image": rng.choice(images)}
        return parent.add_child(instance=model(slug=slug, **content, **fields))

    home = add(Page.add_root(title="Root"), models.HomePage, "magazine")
    site = Site.objects.create(hostname="localhost", root_page=home, site_name="The magazine")
    models.Footer.objects.create(site=site, text=words(rng, 12))
    sections = [add(home, models.Section, slug, show_in_menus=True) for slug in SECTIONS]
    about = add(home, models.StandardPage, "about", show_in_menus=True)
    pages = [about, *(add(about, models.StandardPage, slug, show_in_menus=True) for slug in ("team", "jobs"))]
    fields = [models.FormField(label=kind, field_type=kind) for kind in ("singleline", "email", "multiline")]
    home.add_child(instance=models.FormPage(title="Contact", show_in_menus=True, form_fields=fields))
    notices = [models.Notice.objects.create(text=words(rng, 8), link=page) for page in pages]

    def paragraph():
        link = f'<a linktype="page" id="{rng.choice(pages).pk}">{words(rng, 2)}</a>'
        return "paragraph", RichText(f"<p>{words(rng, 50)} {link}.</p><p>{words(rng, 60)}.</p>")

    def figure():
        return "figure", {"image": rng.choice(images), "caption": words(rng, 6)}

    def body():
        return [
            *(("heading", words(rng, 4)), paragraph(), figure(), ("quote", words(rng, 15))),
            *(("heading", words(rng, 4)), paragraph(), figure()),
            *(("notice", rng.choice(notices)), ("links", rng.sample(pages + sections, 3))),
        ]

    for page in (home, *pages):
        page.refresh_from_db()
        page.body = body()
        page.save()
    for n in range(ARTICLES):
        bylines = [
            models.Byline(author=author, sort_order=place)
            for place, author in enumerate(rng.sample(authors, 1 + n % 2))
        ]
        day = date(2025, 1, 1) + timedelta(days=n)
        section = sections[n % len(sections)]
        article = add(section, models.Article, f"article-{n}", date=day, body=body(), bylines=bylines)
        article.tags.add(*words(rng, 3).lower().split())
        article.save()
