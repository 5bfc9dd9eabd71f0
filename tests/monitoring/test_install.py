"""The command puts the database store in place, and removes it, while another store is in use."""

from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.db import connection

from django_l2cache.stores.postgres import installing
from tests.support.databases import execute, execute_unseen
from tests.support.figures import read_book
from tests.support.queries import miss, warm

pytestmark = pytest.mark.store("file")
on_postgresql = pytest.mark.vendor("postgresql")


def run(*arguments):
    call_command("l2cache", *arguments, stdout=(output := StringIO()))
    return output.getvalue()


def triggers():
    with connection.cursor() as cursor:
        cursor.execute("SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'l2cache%'")
        return cursor.fetchone()[0]


@pytest.fixture
def _removed_afterwards(configure):
    configure({"books": {"MODELS": ["testapp.Book"]}})
    yield
    run("uninstall")
    assert triggers() == 0


@on_postgresql
@pytest.mark.usefixtures("_removed_afterwards")
def test_install_makes_the_store_usable(configure):
    assert "default: Add triggers to public.testapp_book." in run("install", "--database=default")
    assert run("install", "--database=default") == "default: Nothing to do.\n"
    configure({"books": {"MODELS": ["testapp.Book"]}}, VERSION_STORE="database")
    warm(read_book)
    execute_unseen("UPDATE testapp_book SET title = 'New'")
    assert miss(read_book) == "New"


@on_postgresql
@pytest.mark.usefixtures("_removed_afterwards")
def test_sql_is_printed_and_not_run():
    sql = run("install", "--sql", "--database=default")
    assert triggers() == 0
    execute(sql)
    assert run("install", "--database=default") == "default: Nothing to do.\n"
    assert "DROP TRIGGER" in run("uninstall", "--sql")
    assert triggers() > 0


@on_postgresql
def test_a_step_that_fails_fails_the_command_after_the_others(monkeypatch):
    steps = [installing.Step("Divide", ["SELECT 1 / 0"]), installing.Step("Add", ["SELECT 1 + 1"])]
    monkeypatch.setattr(installing, "uninstall_steps", lambda alias, config: steps)
    with pytest.raises(CommandError, match="default: Divide: division by zero"):
        call_command("l2cache", "uninstall", "--database=default", stdout=(output := StringIO()))
    assert output.getvalue() == "default: Add.\n"


@pytest.mark.vendor("sqlite", "mysql")
@pytest.mark.parametrize("arguments", [["install"], ["uninstall", "--sql", "--database=default"]])
def test_other_databases_are_refused(arguments):
    with pytest.raises(CommandError, match="needs PostgreSQL"):
        run(*arguments)
