import datetime

import pytest
from django.middleware.csrf import get_token
from django.template import Context, Engine, TemplateSyntaxError, engines
from django.test import RequestFactory
from django.urls import include, path, resolve
from django.utils import timezone, translation

from django_l2cache import stats
from tests.functions.test_cached import runs
from tests.support.queries import hit, miss
from tests.testapp.models import Book

pytestmark = pytest.mark.usefixtures("library")


def template(body, arguments='"library"'):
    return engines["django"].from_string(
        f"{{% load l2cache i18n %}}{{% l2cache {arguments} %}}{body}{{% endl2cache %}}"
    )


def engine_with(templates):
    loaders = [("django.template.loaders.locmem.Loader", templates)]
    return Engine(loaders=loaders, libraries={"l2cache": "django_l2cache.templatetags.l2cache"})


def rename(title="Renamed"):
    Book.objects.filter(pk=1).update(title=title)


def test_a_fragment_lasts_until_what_it_read_changes_and_stays_escaped():
    page = template("{% for book in books %}<b>{{ book.title }}</b>{% endfor %}")

    def render():
        return page.render({"books": Book.objects.filter(pages=100)})

    assert miss(render) == hit(render) == "<b>Alpha</b>"
    assert (stats()["library"].misses, stats()["library"].hits) == (2, 1)
    rename("<i>")
    assert miss(render) == hit(render) == "<b>&lt;i&gt;</b>"


@pytest.mark.parametrize(
    "listed", ["", "book n", "book.pk", "1|add:book.pk", "book.id|add:1 missing.pk n.id"]
)
def test_it_varies_by_what_it_reads_whether_listed_or_not(listed):
    page = template("{{ book.title }}{{ n }}", f'"library" {listed}')

    def render(n, unread=""):
        return page.render({"book": Book.objects.get(pk=1), "n": n, "unread": unread})

    assert ([render(1), render(1, object()), render("1"), render(2)], runs()) == (
        ["Alpha1"] * 3 + ["Alpha2"],
        3,
    )
    rename()
    assert render(1) == "Renamed1"


def test_it_varies_by_a_listed_value_that_it_does_not_read():
    page = template("text", '"library" version')
    assert ([page.render({"version": version}) for version in (1, 2, 1)], runs()) == (["text"] * 3, 2)


@pytest.mark.parametrize("declared", ['"testapp.Book"', "books"])
def test_depends_on_declares_further_tables(declared):
    page = template("text", f'"library" depends_on={declared}')

    def render():
        return page.render({"books": list(Book.objects.order_by("pk"))})

    assert (render(), render(), runs()) == ("text", "text", 1)
    rename()
    assert (render(), runs()) == ("text", 2)


def test_it_varies_by_language_and_time_zone():
    page = template('{% translate "Monday" %} {{ noon|time:"H" }}')
    context = {"noon": datetime.datetime(2026, 1, 5, 12, tzinfo=datetime.UTC)}
    for _ in range(2):
        assert page.render(context) == "Monday 12"
        with translation.override("de"):
            assert page.render(context) == "Montag 12"
        with timezone.override("Asia/Tokyo"):
            assert page.render(context) == "Monday 21"
    assert stats()["library"].hits == 3


urlpatterns = [path(f"{name}/", include(([path("", repr, name="home")], "shop"), name)) for name in "ab"]


def test_it_varies_by_the_app_whose_urls_it_makes(settings):
    settings.ROOT_URLCONF = __name__
    page = template("{% url 'shop:home' %}{{ books.0.title }}")

    def render(url, **attributes):
        vars(request := RequestFactory().get(url)).update(attributes, resolver_match=resolve(url))
        return page.render({"books": Book.objects.filter(pk=1)}, request)

    assert miss(lambda: render("/a/")) == hit(lambda: render("/a/")) == "/a/Alpha"
    assert (render("/b/"), render("/a/", current_app="b")) == ("/b/Alpha", "/b/Alpha")
    assert runs() == 3


def test_two_fragments_and_two_pages_that_fill_a_block_share_nothing():
    engine = engine_with(
        {
            "base": '{% load l2cache %}{% l2cache "library" %}{% block a %}{% endblock %}{% endl2cache %}',
            "one": '{% extends "base" %}{% block a %}1{% endblock %}',
            "two": '{% extends "base" %}{% block a %}2{% endblock %}',
            "both": '{% include "one" %}{% include "two" %}',
        }
    )
    assert [engine.get_template(name).render(Context()) for name in ("both", "two", "one")] == [
        "12",
        "2",
        "1",
    ]
    assert stats()["library"].hits == 2
    assert (template("a").render(), template("b").render()) == ("a", "b")


def test_fragments_with_one_text_in_one_template_share_nothing():
    fragment = '{% l2cache "library" %}{{ n }}{% endl2cache %}'
    source = "{% load l2cache %}" + "".join(f"{{% with n={n} %}}{fragment}{{% endwith %}}" for n in (1, 2))
    assert engines["django"].from_string(source).render() == "12"
    assert engine_with({"page": source}).get_template("page").render(Context()) == "12"
    assert stats()["library"].size == 4


@pytest.mark.parametrize(
    "body",
    [
        "{% csrf_token %}",
        "{{ csrf_token }}",
        "{{ taken }}",
        '{% l2cache "library" %}{% csrf_token %}{% endl2cache %}',
    ],
)
def test_a_fragment_with_the_csrf_token_is_not_stored(body):
    def render():
        request = RequestFactory().get("/")
        get_token(request)
        return page.render({"taken": lambda: get_token(request)}, request)

    page = template(body)
    assert render() != render()
    assert stats()["library"].size == 0


def test_a_token_under_another_name_is_not_stored():
    page = engines["django"].from_string(
        "{% load l2cache %}{% if csrf_token %}{% with alias=csrf_token %}"
        '{% l2cache "library" %}{{ alias }}{% endl2cache %}{% endwith %}{% endif %}'
    )
    assert page.render({}, RequestFactory().get("/")) != page.render({}, RequestFactory().get("/"))


def test_a_token_taken_outside_the_fragment_still_sets_its_cookie():
    request = RequestFactory().get("/")
    get_token(request)
    assert template("plain").render({}, request) == "plain"
    assert request.META["CSRF_COOKIE_NEEDS_UPDATE"]
    assert stats()["library"].size == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "name of a namespace"),
        ('"library" time=1', "no option 'time'"),
        ('"libary"', "no namespace 'libary'"),
        ('"library" timeout="x"', "timeout cannot be"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(TemplateSyntaxError, match=message):
        template("", arguments).render()
