import pytest
from asgiref.sync import async_to_sync
from django.template.backends.utils import csrf_input_lazy
from django.test import RequestFactory

from django_l2cache import stats
from tests.functions.test_cached import reasons, runs
from tests.functions.test_fragments import rename
from tests.support.queries import hit, miss
from tests.testapp.models import Book

jinja2 = pytest.importorskip("jinja2")
pytestmark = pytest.mark.usefixtures("library")


def environment(templates=None, **options):
    extensions = ["django_l2cache.jinja2.L2CacheExtension", "jinja2.ext.do", "jinja2.ext.loopcontrols"]
    return jinja2.Environment(loader=jinja2.DictLoader(templates or {}), extensions=extensions, **options)


def tagged(source, arguments='"library"'):
    return source.replace("<<", f"{{% l2cache {arguments} %}}").replace(">>", "{% endl2cache %}")


@pytest.mark.parametrize(("autoescape", "escaped"), [(True, "&lt;i&gt;"), (False, "<i>")])
def test_a_fragment_lasts_until_what_it_read_changes(autoescape, escaped):
    source = "{% if books %}<<{% for book in books %}<b>{{ book.title }}</b>{% endfor %}>>{% endif %}"
    page = environment(autoescape=autoescape).from_string(tagged(source))

    def render():
        return page.render(books=Book.objects.filter(pages=100))

    assert miss(render) == hit(render) == "<b>Alpha</b>"
    assert stats()["library"].misses == 2
    rename("<i>")
    assert miss(render) == hit(render) == f"<b>{escaped}</b>"


@pytest.mark.parametrize(
    "arguments",
    [
        '"library"',
        '"library", missing',
        '"library", book, n, timeout=60',
        '"library" book n depends_on=[book]',
    ]
    + [f'"library", {pk}, n' for pk in ("book.pk", "book.id|string", "book['pk']", "('b' ~ book.pk, 1)")],
)
def test_it_varies_by_its_values(arguments):
    page = environment().from_string(tagged("<<{{ book.title }}{{ n }}>>", arguments))

    def render(n, unread=""):
        return page.render(book=Book.objects.get(pk=1), n=n, unread=unread)

    assert ([render(1), render(1, object()), render("1"), render(2)], runs()) == (
        ["Alpha1"] * 3 + ["Alpha2"],
        3,
    )
    rename()
    assert render(1) == "Renamed1"


def test_an_async_environment():
    source = "<<{% for book in books %}{{ book.title }}{% endfor %}>>"
    render = async_to_sync(environment(enable_async=True).from_string(tagged(source)).render_async)
    assert render(books=Book.objects.filter(pk=1)) == render(books=Book.objects.filter(pk=1)) == "Alpha"
    assert runs() == 1
    rename()
    assert render(books=Book.objects.filter(pk=1)) == "Renamed"


def test_fragments_that_only_look_alike_share_nothing():
    def site(logo):
        return environment(
            {
                "base": tagged('<<{% include "logo" %}{% block a %}{% endblock %}>>'),
                "logo": logo,
                **{name: f'{{% extends "base" %}}{{% block a %}}{name}{{% endblock %}}' for name in "12"},
            }
        )

    for _ in range(2):
        assert [site(logo).get_template(name).render() for logo in "ab" for name in "12"] == [
            "a1",
            "a2",
            "b1",
            "b2",
        ]
    assert stats()["library"].hits == 4
    sources = ["".join(f"{{% set n = {n} %}}<<{{{{ n }}}}>>" for n in pair) for pair in ("12", "34")]
    assert [environment().from_string(tagged(source)).render() for source in sources] == ["12", "34"]


@pytest.mark.parametrize(
    "source",
    [
        "<<{% if true %}{% set x = 1 %}{% endif %}>>{{ x }}",
        "{% set ns = namespace(x=0) %}<<{% for n in [1] %}{% set ns.x = n %}{% endfor %}>>{{ ns.x }}",
        "{% set all = [] %}<<{% do all.append(1) %}>>{{ all }}",
        "{% set all = [] %}<<{{ all.append(1) or '' }}>>{{ all }}",
        "{% set row = cycler(1, 2) %}<<{{ row.next() }}>>{{ row.next() }}",
        "{% set all = [2, 1] %}<<{{ all.sort() }}>>{{ all }}",
        "{% set comma = joiner() %}<<{{ comma() }}>>{{ comma() }}",
        "{% set row = cycler(1, 2) %}{% macro m() %}{{ row.next() }}{% endmacro %}<<{{ m() }}>>{{ m() }}",
        "{% set ns = namespace() %}{% macro m() %}{% set ns.x = 1 %}{% endmacro %}<<{{ m() }}>>{{ ns.x }}",
        "{% for n in [1, 2] %}{{ n }}<<{% break %}>>{% endfor %}",
        "{% for n in [1, 2] %}<<{{ loop.cycle(3, 4) }}>>{% endfor %}",
        "{% macro box() %}<<{{ caller() }}>>{% endmacro %}{% call box() %}a{% endcall %}",
        "{% macro box() %}<<{{ varargs }}{{ kwargs }}>>{% endmacro %}{{ box(1, a=2) }}",
    ],
)
def test_a_fragment_that_affects_the_rest_gives_the_same_page(source):
    page = environment().from_string(tagged(source))
    plain = environment().from_string(source.replace("<<", "").replace(">>", ""))
    assert page.render() == page.render() == plain.render()
    assert reasons() == {"side_effect"}


def test_a_joiner_that_is_made_inside_affects_nothing():
    source = "<<{% with comma = joiner() %}{{ comma() }}{{ comma() }}{{ books[0].title }}{% endwith %}>>"
    page = environment().from_string(tagged(source))
    assert miss(lambda: page.render(books=Book.objects.filter(pk=1))) == ", Alpha"
    assert (page.render(books=Book.objects.filter(pk=1)), runs()) == (", Alpha", 1)


def test_a_fragment_with_the_csrf_token_is_not_stored():
    page = environment().from_string(tagged("<<{{ csrf_input }}>>"))
    requests = [RequestFactory().get("/") for _ in range(2)]
    assert len({page.render(request=each, csrf_input=csrf_input_lazy(each)) for each in requests}) == 2
    assert reasons() == {"csrf_token"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "name of a namespace"),
        ('"library", time=1', "no option 'time'"),
        ('"libary"', "no namespace 'libary'"),
        ('"library", timeout="x"', "timeout cannot be"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(jinja2.TemplateError, match=message):
        environment().from_string(tagged("<<>>", arguments)).render()


def test_a_fragment_outside_the_blocks_of_a_child_template_prints_nothing():
    child = tagged('{% extends "base" %}<<dropped>>{% block a %}<<kept>>{% endblock %}')
    page = environment({"base": "[{% block a %}{% endblock %}]"}).from_string(child)
    assert [page.render(), page.render()] == ["[kept]", "[kept]"]
    assert (stats()["library"].hits, reasons()) == (1, {"side_effect"})


def test_an_imported_macro_counts_with_the_variables_that_it_was_imported_with():
    source = '{% set x = a %}{% from "macros" import show with context %}{% set x = 0 %}<<{{ show() }}>>'
    page = environment({"macros": "{% macro show() %}{{ x }}{% endmacro %}"}).from_string(tagged(source))
    assert ([page.render(a=a) for a in (1, 2, 1, 2)], runs()) == (["1", "2", "1", "2"], 2)
