import re

import pytest
from django.contrib.admin.models import LogEntry
from django.db import connection

import django_l2cache
from django_l2cache.runtime import current
from django_l2cache.stores.base import StoreError
from tests.admin.pages import link_in, text_of, url
from tests.support.databases import execute_unseen
from tests.support.figures import read_book, report, unreachable_redis
from tests.support.queries import hit, kept, miss, uncached, warm
from tests.testapp.models import Author, Book

PAGES = [("changelist",), ("pages",), ("uncached",), ("entries",), ("change", "library")]
FORMS = {
    "clear": {"namespace": "library"},
    "invalidate": {"model": "testapp.Book"},
    "evict": {"namespace": "library", "key": "0" * 32},
    "pause": {},
    "resume": {},
    "reset": {},
}


def log():
    return [(entry.object_repr, entry.get_change_message()) for entry in LogEntry.objects.all()]


@pytest.fixture
def stale_worker(worker):
    """Another process holds books 1 and 2, which have since been changed behind its back."""
    worker.run(read_book, 1)
    worker.run(read_book, 2)
    execute_unseen("UPDATE testapp_book SET title = 'New'")
    assert worker.run(read_book) == "Alpha"
    return worker


@pytest.mark.parametrize(
    ("action", "form", "logged"),
    [
        ("clear", {}, ("All namespaces", "Cleared all namespaces.")),
        ("clear", FORMS["clear"], ("library", "Cleared the namespace “library”.")),
        ("invalidate", FORMS["invalidate"], ("library", "Invalidated the model testapp.Book.")),
    ],
)
def test_it_asks_then_acts_on_every_process_and_is_logged(operator, stale_worker, action, form, logged):
    assert 'value="Yes, ' in operator.get(url(action), form).text
    assert (stale_worker.run(read_book), log()) == ("Alpha", [])

    assert logged[1] in text_of(operator.post(url(action), form, follow=True))
    assert (stale_worker.run(read_book), log()) == ("New", [logged])
    assert logged[0] in text_of(operator.get("/admin/")).partition("Recent actions")[2]
    assert LogEntry.objects.get().get_admin_url() == (url("change", "library") if form else None)


def newest_key():
    return current().caches["library"].keys()[-1].digest().hex()


def test_evict_drops_one_entry_in_another_process(operator, stale_worker):
    # The process that runs the tests has keys of its own, so it cannot list this one.
    operator.post(url("evict"), {"namespace": "library", "key": stale_worker.run(newest_key)})
    assert (stale_worker.run(read_book, 1), stale_worker.run(read_book, 2)) == ("New", "Beta")


def test_evict_frees_the_entry_that_is_listed(operator):
    read_book(1)
    [row] = operator.get(url("entries")).context["rows"]
    operator.post(url("evict"), {"namespace": "library", "key": row["key"]})
    assert operator.get(url("entries")).context["rows"] == []
    assert log() == [("library", f"Evicted the entry {row['key']}.")]


def test_clearing_one_namespace_keeps_the_others(operator, configure):
    configure({"books": {"MODELS": ["testapp.Book"]}, "authors": {"MODELS": ["testapp.Author"]}})
    warm(Book.objects.all())
    with kept(Author.objects.all()):
        operator.post(url("clear"), {"namespace": "books"})
    miss(Book.objects.all())


def test_evict_names_the_entry_and_returns_to_the_search(operator):
    list(Book.objects.filter(title="Alpha"))
    read_book(2)
    search = {"q": "alpha book", "o": "hits"}
    link = link_in(operator.get(url("entries"), search), url("evict"))
    asked = operator.get(link)
    assert re.search(r"testapp.Book: SELECT .* WHERE title = %s \('Alpha'\)", text_of(asked))
    done = operator.post(link, asked.context["form"].initial, follow=True)
    assert done.redirect_chain[0][0] == asked.context["back"] == f"{url('entries')}?q=alpha+book&o=hits"
    assert "Evicted the entry" in text_of(done)
    hit(lambda: read_book(2))


def test_evict_names_an_entry_that_only_the_listing_process_held(operator):
    read_book()
    link = link_in(operator.get(url("entries")), url("evict"))
    current().caches["library"].outermost.clear()
    asked = operator.get(link)
    assert "testapp.Book: SELECT id" in text_of(asked)
    assert "Evicted the entry" in text_of(operator.post(link, asked.context["form"].initial, follow=True))
    miss(read_book)

    other_key = text_of(operator.post(link, FORMS["evict"], follow=True))
    assert "No entry with the key" in other_key, "the label vouches for another key"


def test_evict_claims_no_success_for_a_key_that_never_existed(operator):
    assert "holds no entry with this key" in text_of(operator.get(url("evict"), FORMS["evict"]))
    [message] = operator.post(url("evict"), FORMS["evict"], follow=True).context["messages"]
    assert (message.level_tag, message.message[:21]) == ("warning", "No entry with the key")


def test_evict_shows_no_parameters_without_the_permission(staff):
    list(Book.objects.filter(title="Alpha"))
    client = staff("view", "clear")
    text = text_of(client.get(link_in(client.get(url("entries")), url("evict"))))
    assert "WHERE title = %s" in text
    assert "Alpha" not in text


@pytest.mark.parametrize(("name", "other"), [("books", "authors"), ("authors", "books")])
def test_clear_names_the_namespaces_that_share_the_cache(operator, configure, name, other):
    authors = {"MODELS": ["testapp.Author"], "CACHE_REF": "books"}
    configure(
        {"books": {"MODELS": ["testapp.Book"]}, "authors": authors, "tags": {"MODELS": ["testapp.Tag"]}}
    )
    assert f"selected>{name}, together with {other}<" in operator.get(url("clear"), {"namespace": name}).text
    operator.post(url("clear"), {"namespace": name})
    assert log() == [
        (name, f"Cleared the namespace “{name}”. Those that share its cache were cleared too: {other}.")
    ]


@pytest.mark.parametrize("mistake", ["clear/?namespace=libary", "invalidate/?model=Bok", "evict/?key=xyz"])
def test_a_mistyped_address_selects_nothing(operator, mistake):
    address = url("changelist") + mistake
    with kept(read_book):
        assert (operator.get(address).status_code, operator.post(address).status_code) == (404, 404)


def test_pause_and_resume(operator):
    warm(read_book)
    paused = operator.post(url("pause"), follow=True)
    assert "The cache is paused" in text_of(paused)
    assert (url("resume") in paused.text, url("pause") in paused.text) == (True, False)
    assert uncached(read_book) == "Alpha"
    assert "The cache is paused" not in text_of(operator.post(url("resume"), follow=True))
    assert (miss(read_book), hit(read_book)) == ("Alpha", "Alpha")
    assert sorted(log()) == [
        ("All namespaces", "Paused the cache."),
        ("All namespaces", "Resumed the cache."),
    ]


def test_reset(operator, worker):
    worker.run(read_book, times=3)
    worker.run(report)
    read_book(2)
    assert "Queries 4" in text_of(operator.get(url("changelist")))
    assert "Queries 0" in text_of(operator.post(url("reset"), follow=True))
    assert django_l2cache.stats()["library"].requests == 0
    assert log() == [("All namespaces", "Reset the statistics.")]


@pytest.mark.parametrize(
    ("action", "form", "error"),
    [
        ("clear", {"namespace": "nope"}, "nope is not one of the available choices"),
        ("invalidate", {}, "required"),
        ("invalidate", {"model": "auth.User"}, "auth.User is not one of"),
        ("evict", {"namespace": "library", "key": "xyz"}, "32 hexadecimal digits"),
    ],
)
def test_a_wrong_form_does_nothing(operator, action, form, error):
    with kept(read_book):
        assert error in text_of(operator.post(url(action), form))
    assert log() == []


def test_a_post_needs_the_csrf_token(staff):
    client = staff("view", "clear", enforce_csrf_checks=True)
    with kept(read_book):
        assert {client.post(url(action), form).status_code for action, form in FORMS.items()} == {403}
    token = client.get(url("clear")).context["csrf_token"]
    assert client.post(url("clear"), {"csrfmiddlewaretoken": token}).status_code == 302
    miss(read_book)


def test_without_redis_no_action_claims_success(operator, configure):
    with unreachable_redis(configure):
        for action, form in FORMS.items():
            assert "may not have been told" in text_of(operator.post(url(action), form, follow=True))
    assert log() == []


@pytest.mark.parametrize("on_store_error", ["continue", "raise"])
def test_a_store_that_fails_midway_is_reported_under_atomic_requests(
    operator, configure, monkeypatch, on_store_error
):
    def fail(*args, **kwargs):
        patch.setattr(store, "read", fail)
        raise StoreError("gone")

    configure(ON_STORE_ERROR=on_store_error)
    store = current().store
    with monkeypatch.context() as patch:
        patch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
        patch.setattr(store, "change", fail)
        patch.setattr(store, "invalidate", fail)
        patch.setattr(store, "record_lost_write", lambda: None)
        assert "may not have been told" in text_of(operator.post(url("clear"), follow=True))
    assert log() == []


@pytest.mark.parametrize("permissions", [(), ("inspect", "clear")])
def test_staff_who_may_not_view_get_nothing(staff, permissions):
    client = staff(*permissions)
    with kept(read_book):
        statuses = {client.get(url(*page)).status_code for page in [*PAGES, *zip(FORMS)]}
        statuses |= {client.post(url(action), form).status_code for action, form in FORMS.items()}
    assert statuses == {403}
    assert "l2cache" not in client.get("/admin/").text
    assert client.get("/admin/django_l2cache/").status_code == 404


def test_visitors_are_sent_to_log_in(staff, client):
    for page in [*PAGES, *zip(FORMS)]:
        assert client.get(url(*page)).url.startswith("/admin/login/")


def test_viewing_gives_neither_data_nor_actions(staff):
    client = staff("view")
    read = Book.objects.filter(author__name="Ann")
    with kept(read):
        assert {client.post(url(action), form).status_code for action, form in FORMS.items()} == {403}
    assert url("changelist") in client.get("/admin/").text
    for page in PAGES:
        response = client.get(url(*page))
        assert response.status_code == 200
        assert not [secret for secret in ("Ann", "Alpha", *map(url, FORMS)) if secret in response.text]
    assert "1 entry" in text_of(client.get(url("entries")))
    assert "0 entries" in text_of(client.get(url("entries"), {"q": "Ann"})), "a search gives parameters away"


def test_inspecting_and_clearing_are_separate(staff):
    read_book()
    inspector, clearer = staff("view", "inspect"), staff("view", "clear")
    assert "Alpha" in inspector.get(url("entries")).text
    assert "Alpha" not in clearer.get(url("entries")).text
    assert (inspector.post(url("clear")).status_code, clearer.post(url("clear")).status_code) == (403, 302)
