"""A fragment is keyed by the variables that it reads, in Django's templates and in Jinja2."""

import threading
from types import SimpleNamespace

import pytest
from django import forms
from django.core.paginator import Paginator
from django.db.models import QuerySet
from django.template import Context, Engine, Library, Template
from django.utils.functional import SimpleLazyObject
from django.utils.translation import gettext_lazy

from tests.functions.test_cached import reasons, refusals, rename, runs
from tests.functions.test_jinja2 import environment, jinja2, tagged
from tests.support.queries import hit, miss
from tests.testapp.models import Book, Untracked

# Nothing here depends on the database or the store, so one combination is enough.
pytestmark = [pytest.mark.usefixtures("library"), pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

register = Library()


@register.simple_tag(takes_context=True)
def looks_up(context):
    return context.get("x", "")


@register.simple_tag(takes_context=True)
def hands_on(context):
    return Template("{{ x }}").render(Context(context.flatten()))


@register.inclusion_tag("shown", takes_context=True)
def passes_context(context):
    return context


PARTS = {
    "shown": "{{ x }}",
    "inner": tagged("{% load l2cache %}<<{{ x }}>>"),
    "base": "{% block a %}{{ x }}{% endblock %}",
}
JINJA_PARTS = {
    **PARTS,
    "inner": tagged("<<{{ x }}>>"),
    "macros": "{% macro m(v) %}{{ v or x }}{% endmacro %}",
}


def django(source):
    engine = Engine(
        loaders=[("django.template.loaders.locmem.Loader", PARTS)],
        libraries={"l2cache": "django_l2cache.templatetags.l2cache"},
        builtins=[__name__, "django_l2cache.templatetags.l2cache"],
    )
    page = engine.from_string(source)
    return lambda **variables: page.render(Context(variables))


def jinja(source):
    made = environment(JINJA_PARTS)
    made.globals["looks_up"] = jinja2.pass_context(lambda context: context.get("x", ""))
    made.globals["hands_on"] = jinja2.pass_context(lambda context: dict(context.items()).get("x", ""))
    return made.from_string(source).render


IN_BOTH = [
    "<<{{ x }}>>",
    '<<{% include "shown" %}>>',
    '<<{% include "inner" %}>>',
    '{% include "inner" %}<<{% include "inner" %}>>',
    "<<<<{{ x }}>>>>",
    "<<{% if y %}{{ x }}{% endif %}>>",
    "{% with y=x %}<<{{ y }}>>{% endwith %}",
    "{% for n in x %}<<{{ n }}>>{% endfor %}",
    '{% for x in x %}<<{% include "shown" %}>>{% endfor %}',
]
IN_DJANGO = [
    "<<{% looks_up %}>>",
    "<<{% hands_on %}>>",
    "<<<<{% hands_on %}>>>>",
    "<<{% passes_context %}>>",
    "<<{% firstof missing x %}>>",
    '{% extends "base" %}{% block a %}<<{{ block.super }}>>{% endblock %}',
    "{% for n in x %}<<{{ forloop.revcounter }}>>{% endfor %}",
    '{% for n in x %}<<{% for m in "1" %}{{ forloop.parentloop.counter }}{% endfor %}>>{% endfor %}',
    "{% for n in x %}<<<<{{ forloop.counter }}>>>>{% endfor %}",
]
IN_JINJA = [
    "<<{{ looks_up() }}>>",
    "<<{{ hands_on() }}>>",
    "{% macro m() %}{{ x }}{% endmacro %}<<{{ m() }}>>",
    "{% set z = x %}{% macro m() %}{{ z }}{% endmacro %}{% for z in [1] %}<<{{ m() }}>>{% endfor %}",
    "{% macro m() %}{{ x }}{% endmacro %}{% for x in [1] %}<<{{ m() }}>>{% endfor %}",
    "{% macro m(z) %}<<{{ z }}>>{% endmacro %}{{ m(x) }}",
    '{% import "macros" as all %}<<{{ all.m(x) }}>>',
    '{% from "macros" import m with context %}<<{{ m(0) }}>>',
    '{% extends "base" %}{% block a %}<<{{ super() }}>>{% endblock %}',
    "<<{% block a %}{{ x }}{% endblock %}>>",
    "{% for n in x %}<<{{ loop.revindex }}>>{% endfor %}",
    "{% for n in x %}<<{% for m in [loop.index] %}{{ m }}{{ loop.index }}{% endfor %}>>{% endfor %}",
]


@pytest.mark.parametrize(
    ("engine", "source"),
    [(django, each) for each in IN_BOTH + IN_DJANGO] + [(jinja, each) for each in IN_BOTH + IN_JINJA],
)
def test_each_way_to_read_a_variable(engine, source):
    render, plain = engine(tagged(source)), engine(source.replace("<<", "").replace(">>", ""))
    cases = [{"x": "a", "y": ""}, {"x": "a", "y": "y"}, {"x": "bc", "y": "y"}, {"y": "y"}]
    for variables in cases * 2:
        assert render(**variables) == plain(**variables)
    before = runs()
    assert [render(**variables) for variables in cases] == [plain(**variables) for variables in cases]
    assert (runs(), refusals()) == (before, set())


@pytest.fixture(params=[django, jinja])
def engine(request):
    return lambda source, listed="": request.param(tagged(source, f'"library" {listed}'))


@pytest.mark.parametrize(
    "load",
    [
        lambda: Book.objects.values("id", "title").get(pk=1),
        lambda: SimpleLazyObject(lambda: Book.objects.get(pk=1)),
        lambda: SimpleNamespace(title=Book.objects.get(pk=1).title, label=gettext_lazy("Monday")),
        lambda: SimpleNamespace(title=SimpleLazyObject(lambda: Book.objects.get(pk=1).title)),
    ],
)
def test_what_the_view_has_fetched_is_compared(engine, load):
    render = engine("<<{{ x.title }}>> <<{{ x.title }}>>", "x.id")
    assert (render(x=load()), render(x=load()), runs()) == ("Alpha Alpha", "Alpha Alpha", 2)
    rename()
    assert render(x=load()) == "Renamed Renamed"


def test_an_instance_of_no_namespace_and_a_paginated_list_are_compared(engine):
    render, instance = (
        engine("<<{{ x.name }}{% for n in page %}{{ n }}{% endfor %}>>"),
        Untracked.objects.create(),
    )
    for instance.name, number in [("a", 1), ("a", 2), ("b", 2)] * 2:
        assert render(x=instance, page=Paginator([1, 2], 1).page(number)) == f"{instance.name}{number}"
    assert runs() == 3


@pytest.mark.parametrize("listed", ["", "x"])
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda title: Book(title=title), "an unsaved Book"),
        (lambda title: SimpleNamespace(title=title, lock=threading.Lock()), "a lock"),
        (lambda title: {"title": title, "rest": iter("ab")}, "a str_ascii_iterator"),
    ],
)
def test_a_value_that_cannot_be_keyed_runs_uncached_and_is_named(engine, listed, make, kind):
    render = engine("<<{{ x.title }}>>", listed)
    assert [render(x=make(title)) for title in "aba"] == list("aba")
    [refusal] = refusals()
    assert reasons() == {"inexact_argument"}
    assert (
        f"{'the argument' if listed else 'the variable x'}" in refusal and f" is or holds {kind}" in refusal
    )
    assert (render(x={"title": "c"}), render(x={"title": "c"}), runs()) == ("c", "c", 1 if listed else 2)


class Speaking(QuerySet):
    def greeting(self):
        return self.language


def test_a_queryset_is_keyed_by_more_than_its_sql():
    render = django(tagged("<<{{ books.greeting }}{{ books.count }}>>"))
    for language in "aba":
        (books := Speaking(Book)).language = language
        assert render(books=books) == f"{language}3"
    assert (runs(), hit(lambda: render(books=books))) == (2, "a3")
    (books := books.nocache()).language = "a"
    assert miss(lambda: render(books=books)) == "a3"


def test_a_form_is_shown_with_its_own_data():
    class Search(forms.Form):
        q = forms.CharField()

    render = django(tagged("<<{{ form.q }}>>"))
    assert [f'value="{text}"' in render(form=Search({"q": text})) for text in "abab"] == [True] * 4


def test_a_template_as_a_variable(engine):
    render = engine("<<{% include x %}>>")
    make = Template if "render" not in render.__qualname__ else environment().from_string
    assert ([render(x=make(text), y=1) for text in ("a{{ y }}", "b", "a{{ y }}")], runs()) == (
        ["a1", "b", "a1"],
        2,
    )


def test_a_loop_inside_does_not_make_it_vary_by_the_loop_around(engine):
    render = engine('{% for n in x %}<<{% for m in "12" %}{{ n }}{% endfor %}>>{% endfor %}')
    assert (render(x="ab"), render(x="bba"), runs()) == ("aabb", "bbbbaa", 2)


def test_a_lazy_object_that_is_only_handed_on_is_evaluated_only_if_it_is_used():
    render, evaluated = django(tagged("<<{% hands_on %}>>")), []

    def lazy(text):
        return SimpleLazyObject(lambda: evaluated.append(text) or text)

    assert [render(x=lazy(text), unused=lazy("unused")) for text in "aabab"] == list("aabab")
    assert ("unused" in evaluated, runs()) == (False, 3)


def test_the_rest_of_jinjas_loop_cannot_be_keyed():
    render = jinja(tagged("{% for n in x %}<<{{ loop.previtem }}>>{% endfor %}"))
    assert (render(x="ab"), render(x="cb"), reasons()) == ("a", "c", {"inexact_argument"})


def test_the_variable_that_a_fragment_sets_is_named():
    django(tagged('<<{% firstof "a" as total %}>>'))()
    assert "sets the variable total" in refusals().pop()
