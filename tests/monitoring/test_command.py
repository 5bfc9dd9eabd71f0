import json
from datetime import timedelta
from io import StringIO

import pytest
from django.contrib.auth.models import Group
from django.core.management import CommandError, call_command, execute_from_command_line

from django_l2cache.caches import PerpetualCache
from django_l2cache.core.reasons import Notice
from django_l2cache.runtime import current
from django_l2cache.utils import patches
from tests.support.databases import execute_unseen
from tests.support.figures import read_book, report
from tests.support.queries import hit, kept, miss, warm
from tests.testapp.models import Author, Book, Tag

THREE = {
    "books": {"MODELS": ["testapp.Book"], "TIMEOUT": timedelta(minutes=1), "EVICTION": "fifo"},
    "authors": {"MODELS": ["testapp.Author"], "CACHE_REF": "books"},
    "tags": {"MODELS": ["testapp.Tag"], "EXCLUDE": ["testapp.Book_tags"], "TIMEOUT": None},
}


class GuardedStore(PerpetualCache):
    def __init__(self, id, url):
        super().__init__(id)


def run(*arguments):
    call_command("l2cache", *arguments, stdout=(output := StringIO()))
    return output.getvalue()


def as_json(*arguments):
    return json.loads(run(*arguments, "--json"))


def test_stats_are_those_of_other_processes(worker):
    worker.run(read_book, times=4)
    worker.run(report)
    result = as_json("stats")
    figures = result["namespaces"]["library"]
    assert (figures["hits"], figures["misses"], figures["hit_ratio"], figures["size"]) == (3, 1, 0.75, 1)
    assert len(result["processes"]) == 1


def test_stats_as_a_table():
    read_book(times=2)
    list(Book.objects.nocache())
    head, row, _, reasons, _ = run("stats").splitlines()
    cells = dict(zip(head.split(), row.split(), strict=True))
    assert cells.items() >= {"namespace": "library", "hit_ratio": "50.0%", "bypasses": "1"}.items()
    assert reasons == "Bypasses in library: nocache 1"


def test_clear_drops_one_cache_with_its_refs(configure):
    configure(THREE)
    warm(Book.objects.all())
    with kept(Tag.objects.all()):
        assert as_json("clear", "authors") == {"cleared": ["books", "authors"]}
    miss(Book.objects.all())
    assert run("clear") == "cleared: books, authors, tags\n"
    miss(Tag.objects.all())


def test_clear_drops_what_was_stored_while_the_namespace_had_another_name(configure):
    configure({"old": {"MODELS": ["testapp"]}})
    warm(read_book)
    configure({"new": {"MODELS": ["testapp"]}})
    run("clear")
    miss(read_book)


@pytest.mark.parametrize("name", ["testapp.Book", "TESTAPP.book", "testapp_book"])
def test_invalidate_shows_a_change_made_outside_django_to_another_process(worker, name):
    worker.run(read_book)
    execute_unseen("UPDATE testapp_book SET title = 'New'")
    assert worker.run(read_book) == "Alpha"
    with kept(Author.objects.all()):
        assert run("invalidate", name).lower() == f"invalidated: {name.lower()}\n"
    assert worker.run(read_book) == "New"


def test_invalidate_an_app_or_everything(configure):
    configure({"all": {"MODELS": ["*"]}})
    warm(read_book)
    with kept(Group.objects.all()):
        assert run("invalidate", "testapp") == "invalidated: testapp\n"
    miss(read_book)
    run("invalidate", "--database=other")
    hit(read_book)
    assert as_json("invalidate") == {"invalidated": ["*"]}
    miss(read_book)
    miss(Group.objects.all())


def test_stats_begin_with_the_notices(monkeypatch):
    monkeypatch.setattr(
        current().leases, "notices", lambda: [Notice("other_store", "Two stores.", "Keep one.")]
    )
    assert run("stats").startswith("Notice (other_store): Two stores.\n  What to do: Keep one.\n")
    assert as_json("stats")["notices"] == [
        {"kind": "other_store", "text": "Two stores.", "remedy": "Keep one."}
    ]


def test_invalidate_in_one_database():
    warm(read_book)
    run("invalidate", "testapp.Book", "--database=other")
    hit(read_book)
    run("invalidate", "--database=default", "testapp.Book")
    miss(read_book)


def test_json_may_stand_anywhere_on_the_command_line(capsys):
    for arguments in (["--json", "clear", "library"], ["clear", "--json", "library"]):
        execute_from_command_line(["manage.py", "l2cache", "--skip-checks", *arguments])
        assert json.loads(capsys.readouterr().out) == {"cleared": ["library"]}


def test_config_shows_the_options_in_effect(configure):
    configure(THREE, PAGES={"NAMESPACE": "tags", "EXCLUDE": ["/api/"]})
    result = as_json("config")
    authors = result["namespaces"]["authors"]
    assert (authors["cache"], authors["models"]) == ("books", {"testapp.Author": "testapp_author"})
    assert authors["options"].items() >= {"EVICTION": "FIFO", "TIMEOUT": 60, "CACHE_REF": "books"}.items()
    assert authors["chain"][-2:] == ["FifoCache", "PerpetualCache"]
    assert result["namespaces"]["tags"]["options"]["TIMEOUT"] is None
    assert result["options"]["ENABLED"] is True
    assert result["options"]["VERSION_STORE"] == result["store"]["kind"]
    assert result["options"]["PAGES"] == {"NAMESPACE": "tags", "TIMEOUT": None, "EXCLUDE": ["/api/"]}
    text = run("config", "tags")
    assert "      SIZE: 100000\n" in text
    assert "authors" not in text


def test_config_lists_every_patch_with_its_reason():
    listed = as_json("config")["patches"]
    assert len(listed) == sum(len(each.names) for each in patches.declared)
    assert all(each["reason"] for each in listed)
    [exiting] = [each for each in listed if each["name"] == "os._exit"]
    assert (exiting["installed"], exiting["when"]) == (False, patches.Feature.FORKED)
    assert any(each["installed"] for each in listed)
    assert f"os._exit (not installed): {exiting['reason']}" in run("config")


def test_config_shows_no_password(configure):
    configure(
        VERSION_STORE="redis",
        REDIS_URL="redis://user:hunter2@127.0.0.1:1/0",
        REDIS_OPTIONS={"password": "hunter2"},
        TYPE=f"{__name__}.GuardedStore",
        OPTIONS={"url": "memcached://:hunter2@cache"},
    )
    text = run("config") + run("config", "--json")
    assert "127.0.0.1:1" in text
    assert "GuardedStore" in text
    assert "hunter2" not in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["clear", "libary"], "no namespace 'libary'. Did you mean 'library'? Choose from: library."),
        (["clear", "library", "x"], "no namespace 'x'. Choose from: library."),
        (["stats", "x"], "Choose from: library."),
        (["config", "x"], "Choose from: library."),
        (["invalidate", "auth"], "no cached app, model or table 'auth'"),
        (["advise", "library"], "takes no names"),
        (["invalidate", "testapp.Book", "testapp.Bok"], "Did you mean 'testapp.Book'?"),
        (["invalidate", "testapp.Untracked"], "no cached app, model or table 'testapp.Untracked'"),
        (["invalidate", "testapp.Book", "--database=x"], "Choose from: default, other, twin."),
        (["clear", "--database=default"], "only with invalidate"),
        (["clear", "--sql"], "only with install"),
        (["install", "library"], "takes no names"),
        (["pause", "library"], "takes no names"),
        (["flush"], "invalid choice"),
    ],
)
def test_a_mistake_changes_nothing_and_lists_the_valid_names(arguments, message):
    with kept(read_book), pytest.raises(CommandError) as raised:
        run(*arguments)
    assert message in str(raised.value)


def test_without_namespaces(configure):
    configure({})
    assert as_json("stats") == {"notices": [], "processes": [], "namespaces": {}}
    assert "l2cache advise" in run("stats")
    assert as_json("config")["store"] is None
    with pytest.raises(CommandError, match="is empty"):
        run("clear")


@pytest.mark.parametrize(
    "arguments", [["stats"], ["advise"], ["clear"], ["pause"], ["resume"], ["invalidate", "testapp.Book"]]
)
def test_it_fails_when_redis_is_down(redis_is_down, arguments):
    with pytest.raises(CommandError, match="version store cannot be used") as raised:
        run(*arguments)
    assert "hunter2" not in str(raised.value)
