import re
from datetime import date
from unittest import mock

import pytest
from django.template import Context, Template
from django.utils import timezone
from django.utils.html import strip_tags

import django_l2cache
from django_l2cache.runtime import current
from django_l2cache.runtime.namespaces import NamespaceCache
from django_l2cache.stores.base import StoreError
from tests.admin.pages import text_of, url
from tests.support.figures import read_book
from tests.support.queries import recorded_queries
from tests.testapp.models import Author, Book, Tag

ATTACK = "<script>alert(1)</script>"


class Loud:
    def __init__(self):
        self.volume = 1  # An object that holds nothing would be a sentinel, which is not stored.

    def __repr__(self):
        return str(Tag.objects.count())


class Brittle:
    is_broken = False

    def __reduce__(self):
        return rebuild_brittle, ()


def rebuild_brittle():
    if Brittle.is_broken:
        raise LookupError
    return Brittle()


def rows(client, **query):
    return client.get(url("entries"), query).context["rows"]


def test_an_entry_shows_its_query_and_its_rows(operator):
    for _ in range(3):
        list(
            Book.objects.filter(author__name="Ann")
            .order_by("pk")
            .values_list("title", "publisher", "author__mentor")
        )
    text = text_of(operator.get(url("entries")))
    assert "entries of one process" in text
    assert "1 entry" in text
    assert re.search(r"testapp.Book 'Ann' #\w{6} SELECT", text)
    assert "Parameters 'Ann' Rows (2 of 2) Alpha 1 NULL Beta 2 NULL" in text
    assert re.search(r"testapp_author, testapp_book fresh [\d.]+ m?s [\d.]+ KiB 2", text)


def test_entries_of_one_query_are_told_apart_without_opening_them(staff):
    read_book(1)
    read_book(2)

    def headings(client):
        found = re.findall(r"<summary>(.*?)</summary>", client.get(url("entries")).text, re.DOTALL)
        return [" ".join(strip_tags(each).split()) for each in found]

    second, first = headings(staff("view", "inspect"))
    assert re.fullmatch(r"testapp.Book 1 #\w{6} SELECT id, … FROM testapp_book WHERE id = %s LIMIT 21", first)
    assert headings(staff("view")) == [second.replace(" 2 #", " #"), first.replace(" 1 #", " #")]


def test_an_entry_says_when_it_is_no_longer_served(operator):
    read_book()
    Author.objects.count()
    Tag.objects.count()
    Author.objects.update(age=1)
    cache = current().caches["library"]
    entry = cache.peek(cache.keys()[0])
    entry.dependencies = entry.dependencies._replace(expires=entry.created)
    assert [row["state"] for row in rows(operator)] == ["fresh", "outdated", "expired"]


def test_entries_are_listed_while_the_store_is_away(operator, monkeypatch):
    read_book()
    with monkeypatch.context() as patch:
        patch.setattr(current().store, "read", mock.Mock(side_effect=StoreError))
        assert [row["state"] for row in rows(operator)] == ["unknown"]


def test_looking_changes_neither_statistics_nor_the_order_of_eviction(operator):
    for pk in (1, 2, 3, 1):
        read_book(pk)
    cache = current().caches["library"]

    def state():
        hits = [entry.hits for entry in map(cache.peek, cache.keys())]
        return django_l2cache.stats(), cache.keys(), hits, cache.logging.requests

    before = state()
    for order in ("kept", "hits", "size", "age"):
        assert len(rows(operator, o=order, q="book")) == 3
    for page in (url("changelist"), url("uncached"), url("change", "library")):
        text_of(operator.get(page))
    assert state() == before


def test_search_and_order(operator):
    read_book(times=3)
    list(Author.objects.filter(name="Zelda"))
    list(Book.objects.select_related("author"))

    def models(**query):
        return [(row["model"].removeprefix("testapp."), row["hits"]) for row in rows(operator, **query)]

    assert models(q="testapp.BOOK") == [("Book", 0), ("Book", 2)]
    assert models(q="testapp_author join") == [("Book", 0)]
    assert models(q="zelda") == [("Author", 0)]
    assert models(o="hits")[0] == ("Book", 2)
    assert models(o="size")[-1] == ("Author", 0)
    assert models(o="nonsense", p="x") == models(o="age") == [("Book", 0), ("Author", 0), ("Book", 2)]
    assert "No entry has all" in text_of(operator.get(url("entries"), {"q": "\0("}))


def test_search_finds_whatever_the_list_shows(operator):
    read_book()
    list(
        Book.objects.filter(pk__in=[1, 2, 3], author__name__contains="it's \\ é" * 30).select_related(
            "author"
        )
    )
    Author.objects.filter(updated_at__lt=timezone.now()).count()
    django_l2cache.cached("library")(lambda day: Tag.objects.count())(date(2020, 1, 2))
    listed = rows(operator)
    assert len(listed) == 5
    for row in listed:
        texts = [row[name] for name in ("key", "kind", "summary", "sql", "brief_parameters")]
        texts += [f"#{row['key'][:6]}", ", ".join(row["tables"]), *row["parameters"]]
        for text in [*texts, " ".join(texts)]:
            assert row["key"] in [found["key"] for found in rows(operator, q=text)], text
        assert len(rows(operator, q=row["key"])) == 1


@pytest.mark.vendor("sqlite")
@pytest.mark.store("file")
def test_a_page_of_100000_entries_opens_only_its_own(operator, configure, monkeypatch):
    configure(SIZE=100_000, MAX_BYTES=1 << 30)
    read_book()
    cache, opened, peek = current().caches["library"], [], NamespaceCache.peek
    [key] = cache.keys()
    entry = cache.peek(key)
    for number in range(2, 100_001):
        cache.bounds.put(key._replace(params=(number,)), entry)
    monkeypatch.setattr(NamespaceCache, "peek", lambda cache, key: opened.append(key) or peek(cache, key))
    response = operator.get(url("entries"), {"q": "book", "p": 4000})
    assert "100,000 entries" in text_of(response)
    assert [key.params[0] for key in opened] == list(range(25, 0, -1))
    assert 'href="?q=book&amp;p=3999"' in response.text


def test_sql_parameters_and_values_stay_text(operator):
    Book.objects.update(title=ATTACK, data={"a": ATTACK})
    list(Book.objects.filter(title=ATTACK).extra(where=[f"title = '{ATTACK}'"]).order_by("pk"))
    for page in (url("entries"), url("change", "library")):
        response = operator.get(page, {"q": ATTACK})
        assert "<script>alert" not in response.text
        assert f"title = '{ATTACK}'" in text_of(response)
    assert f"Parameters '{ATTACK}' Rows (3 of 3) 1 {ATTACK}" in text_of(operator.get(url("entries")))


def test_a_large_entry_makes_a_small_preview(operator):
    Tag.objects.bulk_create(Tag(name="x" * 100) for _ in range(300))
    Book.objects.update(data={"text": "y" * 100_000})
    list(Tag.objects.filter(pk__in=range(900)))
    list(Book.objects.all())
    response = operator.get(url("entries"))
    assert "Rows (5 of 302)" in text_of(response)
    assert len(response.content) < 30_000


def test_functions_and_fragments(operator):
    @django_l2cache.cached("library")
    def shelf(label):
        return {"books": list(Book.objects.order_by("pk")[:2]), "other": Loud()}

    shelf("top")
    Template('{% load l2cache %}{% l2cache "library" 7 %}<b>{{ tags.count }}</b>{% endl2cache %}').render(
        Context({"tags": Tag.objects})
    )
    with recorded_queries() as queries:
        text = text_of(operator.get(url("entries")))
    assert not [sql for sql in queries if "testapp" in sql]
    assert re.search(r"Function or fragment label.* \S*shelf Arguments label\('?top", text)
    assert "{'books': [<testapp.Book 1>, <testapp.Book 2>], 'other': <Loud>}" in text
    assert "Value <b>2</b>" in text
    assert [row["model"] for row in rows(operator, q="testapp_tag")] == ["", "testapp.Tag"]
    assert re.search(r"Function or fragment \S*shelf 1 0.0%", text_of(operator.get(url("change", "library"))))


def test_a_value_that_cannot_be_unpickled(operator, monkeypatch):
    django_l2cache.cached("library")(rebuild_brittle)()
    monkeypatch.setattr(Brittle, "is_broken", True)
    assert "It cannot be shown: LookupError" in text_of(operator.get(url("entries")))


@pytest.mark.parametrize("options", [{"READ_ONLY": True}, {"EVICTION": "WEAK"}, {"FLUSH_INTERVAL": 600}])
def test_other_chains(operator, configure, options):
    configure(**options)
    read_book(times=2)
    assert "Rows (1 of 1) 1 Alpha" in text_of(operator.get(url("entries")))
