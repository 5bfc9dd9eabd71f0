import re

import pytest
from django.contrib.admin import AdminSite
from django.contrib.admin.utils import quote
from django.db.models.functions import Now
from django.test import override_settings
from django.urls import path
from django.utils import translation
from django.utils.translation import trans_real

import django_l2cache
from django_l2cache.admin import Namespace, NamespaceAdmin
from django_l2cache.core.reasons import Notice
from django_l2cache.engine import catalog
from django_l2cache.runtime import current
from django_l2cache.templatetags.l2cache_admin import duration, kibibytes, mebibytes, percent
from tests.admin.pages import text_of, url
from tests.support.figures import read_book, report, unreachable_redis
from tests.testapp.models import Author, Book, Tag

WITH_REF = {
    "authors": {"MODELS": ["testapp.Author"], "CACHE_REF": "books"},
    "books": {"MODELS": ["testapp.Book"], "EVICTION": "FIFO", "SIZE": 5, "BLOCKING": True},
}

own_site = AdminSite(name="ops")
own_site.register(Namespace, NamespaceAdmin)
urlpatterns = [path("ops/", own_site.urls)]


def rename_authors():
    Author.objects.update(name="New")
    report()


def test_the_overview_adds_up_all_processes(operator, configure, worker):
    configure(WITH_REF)
    worker.run(read_book, 2, times=6)
    worker.run(report)
    read_book(1, times=2)
    Author.objects.count()
    Author.objects.nocache().count()
    Author.objects.update(age=1)
    text = text_of(operator.get(url("changelist")))
    assert "Hit ratio 66.6% Queries 9" in text
    assert "Not cached 1 Entries 3" in text
    assert re.search(
        r"books 75.0% 8 [\d.]+ m?s 0 3 0.01 MiB 0 authors 0.0% 1 0 s 1 uses the cache of books", text
    )
    assert "Hits: 6 Misses: 3" in text
    assert "Healthy" in text
    assert "2 are running" in text


def test_without_namespaces_it_says_what_to_cache(operator, configure):
    configure({})
    read_book(times=30)
    text = text_of(operator.get(url("changelist")))
    assert re.search(r"testapp.Book not cached .*?30 29 0 – [\d.]+ m?s – Add Reads repeat", text)
    assert re.search(r"neither read nor written .*testapp.Publisher not cached", text)
    assert "1 change is advised" in text
    assert '"default": { "MODELS": ["testapp.Book"], },' in text
    assert "django_l2cache.Namespace" not in text
    operator.post(url("reset"))
    assert '"MODELS"' not in text_of(operator.get(url("changelist")))
    assert "No read has gone past" in text_of(operator.get(url("uncached")))
    assert "holds no entries" in text_of(operator.get(url("entries")))
    assert operator.post(url("clear")).status_code == 404


def test_a_namespace(operator, configure):
    configure(WITH_REF)
    for _ in range(3):
        list(Author.objects.filter(age__gt=1))
    Author.objects.count()
    Author.objects.update(age=1)
    response = operator.get(url("change", "authors"))
    text = text_of(response)
    assert "BlockingCache SynchronizedCache LoggingCache SerializedCache FifoCache PerpetualCache" in text
    assert "shared with: books" in text
    assert "Table Invalidations testapp_author 1" in text
    assert "testapp.Author testapp_author" in text
    assert "EVICTION 'FIFO' SIZE 5 MAX_BYTES 64 MiB" in text
    assert re.findall(r"<h2.*>(.*)</h2>", response.text)[-2:] == ["Effective options", "Decorator chain"]
    assert re.search(r"testapp.Author SELECT .* > %s 3 66.6% .* testapp.Author SELECT COUNT.* 1 0.0%", text)
    assert re.findall(r'<rect class="l2-(\w+)".* height="(.*)"', response.text) == [
        ("hits", "50.0"),
        ("misses", "50.0"),
    ]


def test_a_joined_table_of_another_namespace_is_among_those_that_invalidate(operator, configure, worker):
    configure(WITH_REF)
    worker.run(rename_authors)
    assert "No write has invalidated it" in text_of(operator.get(url("change", "books")))
    list(Book.objects.select_related("author"))
    assert "testapp_author (read from another namespace) 1" in text_of(operator.get(url("change", "books")))


def test_reads_that_were_not_cached_have_reasons_and_remedies(operator, configure):
    configure(WITH_REF)
    for _ in range(2):
        list(Book.objects.filter(publisher__name="North"))
    list(Author.objects.filter(updated_at__lt=Now()))
    text = text_of(operator.get(url("uncached")))
    assert re.search(
        r"untracked_table × 2 testapp.Book it reads testapp_publisher, which is in no namespace books 2 "
        r"What to do: Add the table's model to a namespace\..* "
        r"nondeterministic × 1 .* What to do: .*DETERMINISTIC_FUNCTIONS",
        text,
    )


def test_a_function_that_is_not_stored_is_listed(operator):
    @django_l2cache.cached("library")
    def touch():
        return Tag.objects.update(name="x")

    touch()
    text = text_of(operator.get(url("uncached")))
    assert re.search(r"body_writes × 1 .*touch it writes.* What to do: Move the write", text)


def test_a_result_too_large_to_store_is_listed(operator, configure):
    configure(MAX_ENTRY_BYTES=10)
    read_book(times=2)
    assert re.search("large_result × 2 .* What to do: Select fewer", text_of(operator.get(url("uncached"))))
    assert "Not cached 2 Entries 0" in text_of(operator.get(url("changelist")))


def test_advice_on_more_writes_than_reads(operator):
    for number in range(25):
        Tag.objects.update(name=number)
    for page in (url("changelist"), url("change", "library")):
        assert "testapp.Tag library 0 0 25 – – 0 s Exclude There are more writes" in text_of(
            operator.get(page)
        )
    assert '"EXCLUDE": ["testapp.Untracked", "testapp.Tag"]' in text_of(operator.get(url("changelist")))


def test_queries_are_listed_by_the_time_that_they_saved(operator):
    read_book(times=5)
    Tag.objects.count()
    cache = current().caches["library"]
    cache.peek(cache.keys()[-1]).cost = 60
    Tag.objects.count()
    queries = operator.get(url("change", "library")).context["queries"]
    assert [(model, counts.reads) for model, _sql, counts in queries] == [
        ("testapp.Tag", 2),
        ("testapp.Book", 5),
    ]


def test_notices_head_every_page_and_one_that_fails_breaks_none(operator, monkeypatch, caplog):
    monkeypatch.setattr(
        current().leases, "notices", lambda: [Notice("other_store", "<b>Two</b>", "Keep one.")]
    )
    monkeypatch.setattr(current().version_store, "notices", lambda: 1 / 0)
    monkeypatch.setattr(catalog, "notices", lambda runtime: [Notice("trigger", "A trigger.", "Declare it.")])
    for page in (url("changelist"), url("change", "library"), url("uncached"), url("entries"), url("pages")):
        text = text_of(operator.get(page))
        assert re.search("<b>Two</b> What to do: Keep one.*ZeroDivisionError.*A trigger.*Declare it", text)
        assert "Healthy" not in text
    assert "ZeroDivisionError" in caplog.text


def test_advice_on_whole_database_invalidations_waits_for_reads(operator):
    for _ in range(30):
        django_l2cache.invalidate(using="default")
    assert "Raw SQL or migrations" not in text_of(operator.get(url("changelist")))
    read_book(times=20)
    assert "Raw SQL or migrations" in text_of(operator.get(url("changelist")))


@pytest.mark.parametrize(("option", "limit"), [("SIZE", 5), ("MAX_BYTES", 15_000), ("SIZE", 100)])
def test_advice_on_evicting_while_full(operator, configure, option, limit):
    configure(**{option: limit})
    for number in range(60):
        Book.objects.filter(pages=number).exists()
    advised = re.findall(
        r"keeps evicting .*? Raise (\w+) above (\d+)", text_of(operator.get(url("changelist")))
    )
    assert advised == ([] if limit == 100 else [(option, str(limit))])


def test_looking_at_the_advice_does_not_change_it(operator):
    def reads():
        return {each.use.label: each.use.reads for each in operator.get(url("changelist")).context["used"]}

    before = reads()
    assert reads() == before
    operator.get("/admin/")
    assert reads()["auth.User"] == before.get("auth.User", 0) + 1


def test_a_remedy_that_has_been_followed_is_no_longer_given(operator, configure):
    configure({"library": {"MODELS": ["testapp.Book"]}})
    list(Book.objects.filter(publisher__name="North"))
    assert "What to do: Add the table" in text_of(operator.get(url("uncached")))
    configure()
    assert re.search("untracked_table × 1 .* What to do: Nothing", text_of(operator.get(url("uncached"))))


def test_it_says_when_the_cache_is_disabled(operator, configure):
    configure(ENABLED=False)
    assert "ENABLED is False" in text_of(operator.get(url("changelist")))


def test_pages_stay_up_without_redis(operator, configure):
    with unreachable_redis(configure):
        read_book()
        pages = [url("changelist"), url("uncached"), url("change", "library"), url("entries")]
        overview, uncached, *others = (text_of(operator.get(page)) for page in pages)
    assert "Health Unavailable" in overview
    assert "These figures are those of one process" in overview
    assert "store_unavailable × 1" in uncached
    assert "hunter2" not in "".join([overview, uncached, *others])


@pytest.mark.parametrize("name", ["<img src=x>/a_2F?&#é", "entries"])
def test_any_name_is_linked_and_stays_text(operator, configure, name):
    configure({name: {"MODELS": ["testapp"]}})
    read_book()
    list(Book.objects.nocache())
    page = url("change", quote(name))
    assert f'href="{page}"' in operator.get(url("changelist")).text
    assert operator.get(page).context["name"] == name
    for address in (page, *map(url, ["changelist", "uncached", "entries", "clear"])):
        assert "<img src=x" not in operator.get(address).text


def test_an_unknown_namespace_is_not_found(operator):
    assert operator.get(url("change", "nope")).status_code == 404
    assert operator.get(url("entries"), {"cache": "nope"}).status_code == 404


@override_settings(ROOT_URLCONF=__name__)
def test_on_a_site_of_its_own(operator):
    read_book()
    base = "/ops/django_l2cache/namespace/"
    assert f'href="{base}"' in operator.get("/ops/").text
    for page in ("", "uncached/", "entries/", "library/change/", "reset/"):
        assert f'href="{base}entries/"' in operator.get(base + page).text
    assert operator.post(f"{base}clear/").url == base


@override_settings(USE_THOUSAND_SEPARATOR=True)
def test_numbers_follow_the_language_but_the_chart_does_not(operator):
    read_book(times=3)
    with translation.override("de"):
        response = operator.get(url("changelist"))
    assert "66,6%" in text_of(response)
    assert 'height="66.67"' in response.text
    assert '<progress value="0.66' in response.text


def test_headings_reasons_and_remedies_are_translatable(operator, monkeypatch):
    read_book()
    list(Book.objects.nocache())
    monkeypatch.setattr(trans_real.translation("de"), "gettext", lambda message: f"«{message}»")
    monkeypatch.setattr(trans_real.translation("de"), "ngettext", lambda message, *plural: f"«{message}»")
    with translation.override("de"):
        pages = [url("changelist"), url("change", "library"), url("uncached"), url("entries"), url("clear")]
        html = "".join(operator.get(page).text.partition('id="content-main"')[2] for page in pages)
    texts = re.findall(r'<(?:h2|dt|p|label|th scope="col")\b[^>]*>\s*([^<\s][^<]*)', html)
    assert len(texts) > 40
    assert [text for text in texts if not text.startswith("«")] == ["SQL"]
    assert "«the queryset is marked nocache()»" in html
    assert "«The code asks for this." in html


def test_the_stylesheet_carries_a_nonce_if_there_is_one(operator, monkeypatch):
    assert 'django_l2cache/admin.css">' in operator.get(url("changelist")).text
    each_context = AdminSite.each_context
    monkeypatch.setattr(AdminSite, "each_context", lambda *args: {**each_context(*args), "csp_nonce": "n0"})
    assert 'django_l2cache/admin.css" nonce="n0">' in operator.get(url("changelist")).text


def test_filters():
    durations = [duration(seconds) for seconds in (0, 0.00002, 0.25, 1.54, 600, 4e6)]
    assert durations == ["0 s", "0.02 ms", "250 ms", "1.5 s", "10 min", "1,111 h"]
    assert [percent(ratio) for ratio in (0, 0.57, 0.99999, 1)] == ["0.0%", "57.0%", "99.9%", "100.0%"]
    assert [mebibytes(size) for size in (0, 1, 1 << 19, 1 << 31)] == [
        "0 MiB",
        "0.01 MiB",
        "0.50 MiB",
        "2,048 MiB",
    ]
    assert [kibibytes(size) for size in (1536, 4 << 20)] == ["1.5 KiB", "4.0 MiB"]
