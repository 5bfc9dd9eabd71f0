"""migrate, the command and the checks; and what happens when the schema changes under the triggers."""

from contextlib import ExitStack
from io import StringIO
from itertools import count
from unittest import mock

import pytest
from django.conf import settings
from django.core.management import call_command
from django.core.management.sql import emit_post_migrate_signal
from django.db import connections, transaction

from django_l2cache import cached, request_scope
from django_l2cache.monitoring.reporter import current_reporter
from django_l2cache.runtime import current
from django_l2cache.stores.base import StoreError
from django_l2cache.stores.postgres import log_reader, steps
from tests.stores.postgres.helpers import age, bypasses, counter, set_age, set_counter
from tests.support.checks import messages
from tests.support.database_store import uninstall
from tests.support.databases import execute, install_steps, install_triggers
from tests.support.queries import hit, kept, miss, never_cached, refreshed, warm
from tests.testapp.models import Author, Book, Tag

pytestmark = pytest.mark.usefixtures("library", "undo")
OBJECTS = """SELECT (SELECT count(*) FROM pg_trigger WHERE tgname ~ '^l2cache_'),
    (SELECT count(*) FROM pg_proc WHERE proname ~ '^l2cache_'),
    (SELECT count(*) FROM pg_class WHERE relname ~ '^django_l2cache_(log|figures)')"""


def command(*arguments):
    call_command("l2cache", *arguments, "--database", "default", stdout=(output := StringIO()))
    return output.getvalue()


def has_triggers(table):
    return bool(
        execute(f"SELECT 1 FROM pg_trigger WHERE tgrelid = '{table}'::regclass AND tgname ~ 'l2cache'")
    )


def test_uninstall_leaves_nothing_and_the_printed_sql_does_the_same_as_the_command(psql):
    warm(age())
    psql(command("uninstall", "--sql"))
    assert psql(OBJECTS) == [(0, 0, 0)]
    psql(set_age(31))
    assert never_cached(age()) == 31
    assert "not installed" in messages(databases=["default"])["W010"]
    with mock.patch("sys.argv", ["manage.py", "migrate"]):
        assert "W010" not in messages(databases=["default"])
    sql = command("install", "--sql")
    assert psql(OBJECTS) == [(0, 0, 0)]
    psql(sql, sql)
    assert install_steps("default") == []
    command("uninstall")
    command("install")
    with refreshed(age()):
        psql(set_age(32))
    assert "W010" not in messages(databases=["default"])


def test_migrate_adds_and_removes_triggers_as_the_settings_change(configure):
    def migrate_with(*models):
        configure({"library": {"MODELS": list(models)}})
        emit_post_migrate_signal(0, False, "default")
        return has_triggers("testapp_author"), has_triggers("testapp_tag")

    assert migrate_with("testapp.Author") == (True, False)
    assert migrate_with("testapp.Tag") == (False, True)
    with refreshed(Tag.objects.count):
        Tag.objects.create()


@pytest.mark.parametrize(
    "damage",
    [
        "ALTER TABLE testapp_author DISABLE TRIGGER USER",
        "ALTER TABLE testapp_author ENABLE TRIGGER ALL",  # They then stop firing for replicated rows.
        "DROP TRIGGER l2cache_update ON testapp_author",
    ],
)
def test_a_table_whose_triggers_are_damaged_is_not_cached(psql, damage):
    calls = count(1)

    @cached("library", depends_on=[Author])
    def declared():
        return next(calls)

    warm(age()), declared()
    with kept(Tag.objects.count):
        psql(damage, set_age(31))
        assert never_cached(age()) == 31
    assert (declared(), declared()) == (2, 3)
    assert bypasses()["no_triggers"]
    assert "testapp_author" in messages(databases=["default"])["W010"]
    assert [each.kind for each in current().version_store.notices() if "testapp_author" in each.text] == [
        "no_triggers"
    ]
    install_triggers()
    assert warm(age()) == 31


def test_a_write_while_the_triggers_were_off_for_a_moment(psql):
    with refreshed(age()):
        psql(
            "BEGIN; ALTER TABLE testapp_author DISABLE TRIGGER l2cache_update",
            "UPDATE testapp_author SET age = 1; SET CONSTRAINTS ALL IMMEDIATE",
            "ALTER TABLE testapp_author ENABLE ALWAYS TRIGGER l2cache_update; COMMIT",
        )


def test_a_request_finds_damage_to_a_table_other_than_its_first(psql, configure):
    configure(VALIDATE="request")
    warm(age()), warm(Tag.objects.count)
    psql("ALTER TABLE testapp_author DISABLE TRIGGER USER", set_age(31))
    later = log_reader.monotonic() + 5
    with mock.patch.object(log_reader, "monotonic", lambda: later), request_scope():
        assert (hit(Tag.objects.count), miss(age())) == (2, 31)


@pytest.mark.parametrize(
    "change",
    ["RENAME publisher_id TO press_id", "DROP publisher_id", "ALTER publisher_id TYPE text USING 'x'"],
)
def test_writes_go_on_after_a_key_column_has_changed(new_outsider, change):
    psql, pages = new_outsider(), "UPDATE testapp_book SET pages = pages + 1 WHERE id = 1 RETURNING pages"
    psql(pages, "BEGIN")  # The trigger has now planned its query.
    if "TYPE" in change:
        [(name,)] = psql("SELECT conname FROM pg_constraint WHERE conname ~ '^testapp_book_publisher'")
        psql(f"ALTER TABLE testapp_book DROP CONSTRAINT {name}")
    psql(f"ALTER TABLE testapp_book {change}")
    assert psql(pages) == [(102,)]
    own = "SELECT keys FROM django_l2cache_log WHERE xid = pg_current_xact_id()::text::int8"
    assert psql(own) == [(None,)]
    psql("ROLLBACK")


def test_a_snapshot_from_before_a_rename_can_still_write(new_outsider, undo):
    old, new = new_outsider(), new_outsider()
    old("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    undo("ALTER TABLE testapp_book RENAME press_id TO publisher_id")
    new("ALTER TABLE testapp_book RENAME publisher_id TO press_id")
    with refreshed(Book.objects.filter(author=1).order_by("pk").values("pages")):
        old("UPDATE testapp_book SET pages = 1 WHERE id = 1", "COMMIT")


@pytest.mark.parametrize("loss", ["DELETE FROM", "TRUNCATE"])
def test_emptying_the_log_by_hand_hides_nothing(psql, loss):
    with refreshed(age()):
        psql(set_age(31), f"{loss} django_l2cache_log")


def test_dropping_the_log_fails_no_write(psql):
    warm(age())
    psql("DROP TABLE django_l2cache_log", set_age(31))
    assert never_cached(age()) == 31
    install_triggers()
    assert warm(age()) == 31


def test_giving_the_log_to_another_owner_fails_no_write_and_hides_none(servers, new_outsider):
    psql, primary = new_outsider("primary"), connections["primary"]
    uninstall("primary")
    psql("CREATE ROLE first LOGIN; GRANT CREATE ON SCHEMA public TO first")
    psql("ALTER TABLE testapp_tag OWNER TO first; ALTER TABLE testapp_counter OWNER TO first")
    primary.close()
    primary.settings_dict["USER"] = "first"
    install_triggers("primary")
    away, back = (f"ALTER TABLE django_l2cache_log OWNER TO {owner}" for owner in ("postgres", "first"))
    with mock.patch.multiple(log_reader, CHECK_EVERY=0, CHECKS_A_SECOND=10**9):
        with refreshed(counter("primary")):
            psql(away, set_counter(1), back)
        psql(away, set_counter(2))
        assert never_cached(counter("primary")) == 2


def test_a_tenants_schema_that_is_made_later(psql, undo):
    undo("DROP SCHEMA late CASCADE")
    warm(age())
    psql("CREATE SCHEMA late; CREATE TABLE late.testapp_author AS SELECT * FROM testapp_author")
    execute("SET search_path = late")
    assert never_cached(age()) == 30
    install_triggers()
    with refreshed(age()):
        psql("UPDATE late.testapp_author SET age = 1")


def test_uncommitted_ddl_misleads_no_other_connection(other):
    warm(age())
    with transaction.atomic():
        execute("CREATE SCHEMA draft; CREATE TABLE draft.testapp_author ()")
        assert miss(age()) == 30
        assert other.run(hit, age()) == 30
        transaction.set_rollback(True)


def test_a_table_that_is_locked_is_reported_and_the_rest_get_their_triggers(psql):
    uninstall()
    psql("BEGIN; LOCK testapp_author IN ROW EXCLUSIVE MODE")
    with mock.patch.object(steps, "TRIES", 2):
        (failure,) = steps.run_steps("default", install_steps("default"))
    psql("ROLLBACK")
    assert "testapp_author" in failure
    assert (never_cached(age()), warm(Tag.objects.count)) == (30, 2)


def test_no_superuser_is_needed_and_a_reader_needs_no_grant(servers, new_outsider):
    psql, primary = new_outsider("primary"), connections["primary"]
    uninstall("primary")
    psql(
        "CREATE ROLE owner LOGIN; CREATE ROLE reader LOGIN; CREATE SCHEMA shop AUTHORIZATION owner",
        "ALTER TABLE testapp_tag OWNER TO owner; ALTER TABLE testapp_tag SET SCHEMA shop",
        "DROP TABLE testapp_counter; GRANT USAGE ON SCHEMA shop TO reader",
        "GRANT SELECT ON shop.testapp_tag TO reader; REVOKE CREATE ON SCHEMA public FROM PUBLIC",
    )
    for user in ("owner", "reader"):
        primary.close()
        primary.settings_dict.update(USER=user, OPTIONS={"options": "-c search_path=shop"})
        if user == "owner":
            install_triggers("primary")
        assert install_steps("primary") == []
        with refreshed(Tag.objects.using("primary").count):
            psql("INSERT INTO shop.testapp_tag (name) VALUES ('')")


def test_the_figures_of_a_test_run_stay_out_of_the_real_database():
    warm(age())
    current_reporter().report()
    with ExitStack() as renamed:
        for each in connections.all():
            renamed.enter_context(mock.patch.dict(each.settings_dict, NAME="real"))
        with pytest.raises(StoreError, match="no longer name"):
            current_reporter().report(is_last=True)


def test_another_kind_of_database_is_a_check_error():
    assert "E012" not in messages()
    with mock.patch.multiple(type(connections["default"]), vendor="sqlite", display_name="SQLite"):
        text = messages()["E012"]
    assert all(word in text for word in ("SQLite", "'file'", "'redis'"))


def test_triggers_that_no_one_uses_get_a_warning(configure):
    assert "W012" not in messages(databases=["default"])
    configure(VERSION_STORE="file", VERSIONS_DIR=str(settings.TEST_DIR / "versions"))
    assert "uninstall" in messages(databases=["default"])["W012"]
