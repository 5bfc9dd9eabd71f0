"""Cached code leaves its surroundings as uncached code would, and is keyed by all that tells them apart."""

from collections import deque
from contextvars import ContextVar
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.core.cache import cache
from django.db.models import BooleanField, ExpressionWrapper, F, FileField, IntegerField
from django.db.models.fields.files import FieldFile
from django.template import Context, Engine, Library, Template
from django.utils import timezone, translation
from django.utils.functional import SimpleLazyObject

from django_l2cache import cached
from tests.functions.test_cached import counting, reasons, refusals, runs
from tests.functions.test_django_cache import STOCK, use_backend  # noqa: F401
from tests.functions.test_jinja2 import environment, jinja2, tagged
from tests.testapp.models import Book, Tag

# Nothing here depends on the database or the store, so one combination is enough.
pytestmark = [pytest.mark.usefixtures("library"), pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

register = Library()


@register.simple_tag(takes_context=True)
def leaves_layer(context):
    context.update({"left": "left"})
    return ""


@register.simple_tag(takes_context=True)
def collects(context):
    context["page"]["scripts"].append("a.js")
    return ""


@register.simple_tag(takes_context=True)
def collects_from_all(context):
    return collects(context.flatten())


@register.simple_tag(takes_context=True)
def once(context):
    seen = context.render_context.dicts[0].setdefault("seen", set())
    return "" if "script" in seen else seen.add("script") or "script"


@register.simple_tag(takes_context=True)
def walks_layers(context):
    return next(value for layer in context for name, value in layer.items() if name == "x")


@dataclass
class Numbering:
    last: int = 0

    def next(self):
        self.last += 1
        return self.last


def render(source, **variables):
    base = tagged("<<{% block a %}{% endblock %}>>")
    engine = Engine(
        loaders=[("django.template.loaders.locmem.Loader", {"base": base})],
        builtins=[__name__, "django_l2cache.templatetags.l2cache"],
    )
    return engine.from_string(tagged(source)).render(Context(variables))


@pytest.mark.parametrize(
    ("source", "text", "effect"),
    [
        ("<<{% leaves_layer %}>>{{ left }}", "left", "sets the variable left"),
        ("<<<<{% leaves_layer %}>>>>{{ left }}", "left", "sets the variable left"),
        ("<<{% collects %}>>{{ page.scripts.0 }}", "a.js", "changes the variable page"),
        ("<<<<{% collects_from_all %}>>>>{{ page.scripts.0 }}", "a.js", "changes the variable page"),
        ("<<{{ figures.next }}>>{{ figures.next }}", "12", "changes the variable figures"),
        ("<<{% once %}>>{% once %}", "script", "sets 'seen' in the render_context"),
    ],
)
def test_what_a_fragment_leaves_for_the_rest_of_the_page(source, text, effect):
    assert [render(source, page={"scripts": []}, figures=Numbering()) for _ in "abc"] == [text] * 3
    assert refusals() == {f"it {effect}, which a hit would not do"}


def test_a_jinja_fragment_that_changes_a_variable_in_another_template():
    made = environment({"adds": '{% do scripts.append("a.js") %}'})
    page = made.from_string(tagged('<<{% include "adds" %}>>{{ scripts|join }}'))
    assert ([page.render(scripts=[]) for _ in "abc"], reasons()) == (["a.js"] * 3, {"side_effect"})


def test_a_function_that_changes_its_argument():
    function = counting(lambda book, found: found.append(1) if found == [] else setattr(book, "title", "New"))
    for _ in "ab":
        function(book := Book.objects.get(pk=1), found := [])
        function(book, None)
        assert (found, book.title) == ([1], "New")
    assert function.runs == 4
    assert refusals() == {"it changes the argument args, which a hit would not do"}


def test_what_an_object_loads_as_it_is_read_is_no_change():
    assert render("<<{{ book.author.name }}>>", book=Book.objects.get(pk=1)) != ""
    render("<<{{ book.author.name }}>>", book=Book.objects.get(pk=1))
    assert (runs(), refusals()) == (1, set())


@pytest.mark.parametrize(
    ("activate", "read", "value"),
    [
        (translation.activate, translation.get_language, "de"),
        (timezone.activate, timezone.get_current_timezone_name, "Asia/Tokyo"),
    ],
)
def test_a_function_that_activates_a_language_or_time_zone(activate, read, value):
    function = counting(lambda: activate(value))
    for _ in "ab":
        with translation.override("en"), timezone.override("UTC"):
            function()
            assert read() == value
    assert (function.runs, reasons()) == (2, {"side_effect"})


def test_a_tag_that_has_been_used_before_the_fragment():
    source = "{% if early %}{% once %}{% endif %}<<{% once %}>>"
    assert ([render(source, early=early) for early in (1, 1, 0)], runs()) == (["script"] * 3, 2)


def test_a_tag_that_walks_the_layers():
    assert ([render("<<{% walks_layers %}>>", x=x) for x in "aba"], runs()) == (list("aba"), 2)


def test_templates_from_strings_that_fill_one_block():
    source = '{% extends "base" %}{% block a %}TEXT{% endblock %}'
    assert ([render(source.replace("TEXT", text)) for text in "aba"], runs()) == (list("aba"), 2)


def test_a_template_may_have_a_string_for_its_origin():
    assert Template("text", origin="mail").render(Context()) == "text"


def test_what_stands_before_a_fragment_may_decide_what_it_means():
    if not hasattr(pytest.importorskip("django.template.base"), "PartialTemplate"):
        pytest.skip("needs template partials")
    source = "{% partialdef p %}TEXT{% endpartialdef %}<<{% partial p %}>>"
    assert ([render(source.replace("TEXT", text)) for text in "aba"], runs()) == (list("aba"), 2)


def test_jinja_overlays_share_nothing():
    source, made = tagged('<<{% include "theme" %}{% if 1 %}\n{% endif %}>>'), environment({"theme": "a"})
    assert made.from_string(source).render() == made.from_string(source).render() == "a\n"
    assert made.overlay(loader=jinja2.DictLoader({"theme": "b"})).from_string(source).render() == "b\n"
    assert (made.overlay(trim_blocks=True).from_string(source).render(), runs()) == ("a", 3)


def test_a_jinja_fragment_may_name_a_loop_that_is_not_there():
    page = environment().from_string(tagged("<<{% if numbered %}{{ loop.index }}{% endif %}a>>"))
    assert (page.render(), page.render(), runs()) == ("a", "a", 1)


def test_a_relation_in_another_database():
    book = Book.objects.get(pk=1)
    book.tags.set([Tag.objects.create(name="here")])
    elsewhere = Book.objects.get(pk=1)
    elsewhere._state.db = "other"
    source = "<<{% for tag in tags %}{{ tag.name }}{% endfor %}>>"
    texts = [render(source, tags=each.tags.all()) for each in (book, elsewhere, book)]
    assert (texts, runs()) == (["here", "", "here"], 2)


def test_files_of_one_name():
    field = FileField()
    files = [FieldFile(SimpleNamespace(title=title), field, "default.png") for title in "aba"]
    texts = [render("<<{{ file.instance.title }}>>", file=file) for file in files]
    assert (texts, runs()) == (list("aba"), 2)


def test_annotations_with_one_sql():
    fields = IntegerField(), BooleanField(), IntegerField()
    querysets = [Book.objects.filter(pk=1).annotate(x=ExpressionWrapper(F("pk"), each)) for each in fields]
    texts = [render("<<{{ books.0.x }}>>", books=each) for each in querysets]
    assert (texts, runs()) == (["1", "True", "1"], 2)


class Slotted:
    __slots__ = ("book", "unset")

    def __init__(self, book):
        self.book = book


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (Slotted, lambda held: held.book),
        (lambda book: deque([book]), lambda held: held[0]),
        (lambda book: {1: book}.values(), lambda held: next(iter(held))),
        (lambda book: [SimpleNamespace(books=[book])], lambda held: held[0].books[0]),
    ],
)
def test_an_edited_instance_behind_a_key(wrap, unwrap):
    function = counting(lambda held: unwrap(held).title, key=lambda held: 1)
    books = [Book.objects.get(pk=1) for _ in "abc"]
    books[0].title = "Edited"
    assert ([function(wrap(book)) for book in books], function.runs) == (["Edited", "Alpha", "Alpha"], 2)


class Nothing:
    pass


@pytest.mark.parametrize("sentinel", [object(), Nothing()])
def test_a_sentinel_keeps_its_identity(sentinel):
    function = counting(lambda: [sentinel])
    assert (function(), function(), function.runs, reasons()) == ([sentinel], [sentinel], 2, {"side_effect"})


def test_an_async_function_takes_a_lazy_instance():
    @cached("library")
    async def title_of(book):
        return await sync_to_async(lambda: book.title)()

    books = [SimpleLazyObject(lambda: Book.objects.get(pk=1)) for _ in "ab"]
    assert ([async_to_sync(title_of)(book) for book in books], runs()) == (["Alpha"] * 2, 1)


def test_a_lazy_value_may_be_listed():
    source = '{% l2cache "library" book %}{{ book.title }}>>'
    texts = [render(source, book=SimpleLazyObject(lambda: Book.objects.get(pk=1))) for _ in "ab"]
    assert (texts, runs(), refusals()) == (["Alpha"] * 2, 1, set())


def test_a_key_function_that_adds_the_tenant(use_backend):  # noqa: F811
    tenant = ContextVar("tenant")
    use_backend(STOCK + "locmem.LocMemCache", KEY_FUNCTION=lambda key, *rest: f"{tenant.get()}:{key}")
    function = counting(lambda: cache.get("name"))
    for name in "ab":
        tenant.set(name)
        cache.set("name", name)
        assert function() == function() == name
    assert function.runs == 2


def test_to_set_the_value_found_with_no_lifetime_deletes_it(use_backend):  # noqa: F811
    function = counting(lambda: cache.set("a", cache.get("a"), 0))
    for _ in "ab":
        cache.set("a", 1)
        function()
        assert "a" not in cache
    assert (function.runs, reasons()) == (2, {"cache_write"})


@pytest.mark.filterwarnings("ignore::django.core.cache.CacheKeyWarning")
def test_a_key_that_cannot_be_hashed(use_backend):  # noqa: F811
    outer = counting(counting(lambda: cache.get(["a"], "none"), timeout=60))
    assert (outer(), outer(), outer.runs) == ("none", "none", 2)
