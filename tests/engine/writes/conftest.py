from contextlib import ExitStack

import pytest
from django.db import connection

from tests.support.databases import execute
from tests.testapp.models import Counter


@pytest.fixture
def define(database):
    """Run a statement, and another that undoes it when the test ends."""

    def run(statement, undo=None):
        execute(statement)
        if undo:
            undoing.callback(execute, undo)

    with ExitStack() as undoing:
        yield run
        connection.close()


@pytest.fixture
def own_counter_table():
    """Let the test define the table of Counter, and restore it afterwards."""
    execute("DROP TABLE testapp_counter")
    yield "CREATE TABLE testapp_counter (id bigint PRIMARY KEY, name varchar(100), value integer"
    connection.close()
    with connection.schema_editor() as editor:
        editor.delete_model(Counter)
        editor.create_model(Counter)
