"""Under VALIDATE "request", reads share one check of versions, but never across a lock or in a POST."""

import asyncio
from contextlib import nullcontext

import pytest
from asgiref.sync import sync_to_async
from asgiref.testing import ApplicationCommunicator
from django.core.handlers.asgi import ASGIHandler
from django.db import connection, connections, transaction
from django.http import HttpResponse
from django.test import AsyncClient, Client
from django.urls import path

from django_l2cache import cached, request_scope
from tests.support.databases import execute
from tests.support.queries import counted, warm
from tests.support.threads import PATIENCE
from tests.testapp.models import Author, Book

pytestmark = [pytest.mark.store("redis", "database"), pytest.mark.urls(__name__)]
on_postgresql = pytest.mark.vendor("postgresql")

view_work = []


def view(request):
    view_work.pop()()
    return HttpResponse()


urlpatterns = [path("", view)]


def title():
    return Book.objects.get(pk=1).title


cached_title = cached("library")(title)


def retitle():
    Book.objects.filter(pk=1).update(title="New")


def through_wsgi(method):
    assert Client().generic(method, "/").status_code == 200


def through_async_client(method):
    async def request():
        response = await AsyncClient().generic(method, "/")
        await sync_to_async(connections.close_all)()
        return response

    assert asyncio.run(request()).status_code == 200


def through_asgi(method):
    async def request():
        scope = {"type": "http", "method": method, "path": "/", "headers": [(b"host", b"testserver")]}
        server = ApplicationCommunicator(ASGIHandler(), scope)
        await server.send_input({"type": "http.request"})
        start = await server.receive_output(PATIENCE)
        await server.wait(PATIENCE)
        return start

    assert asyncio.run(request())["status"] == 200


@pytest.fixture(params=[through_wsgi, through_asgi, through_async_client])
def read_after(request, library, configure, settings, other_process):
    """In a view: read, let another process write, take a step, and read again. Return the last read."""
    configure(VALIDATE="request")
    settings.MIDDLEWARE = []

    def run(step, method="GET", read=title):
        found = []

        def work():
            # A transaction of SQLite has a snapshot, in which the database itself gives the old title.
            with nullcontext() if connection.vendor == "sqlite" else transaction.atomic():
                assert counted(read) == ("Alpha", 0)
                other_process.run(retitle)
                step()
                found.append(counted(read))

        assert warm(read) == "Alpha"
        view_work.append(work)
        request.param(method)
        return found[0]

    return run


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_a_safe_request_shares_its_check_across_plain_reads(read_after, method):
    assert read_after(lambda: execute("SELECT COUNT(*) FROM testapp_author"), method) == ("Alpha", 0)


@pytest.mark.parametrize("method", ["POST", "DELETE"])
def test_any_other_request_checks_at_each_read(read_after, method):
    assert read_after(lambda: None, method) == ("New", 1)


def test_a_scope_inside_a_post_shares_no_check_either(read_after):
    def read_in_scope():
        with request_scope():
            return title()

    assert read_after(lambda: None, "POST", read_in_scope) == ("New", 1)


def lock_a_row():
    Author.objects.select_for_update().get(pk=3)


@pytest.mark.vendor("postgresql", "mysql")
@pytest.mark.parametrize("read", [title, cached_title], ids=["query", "function"])
def test_a_read_after_select_for_update_sees_earlier_commits(read_after, read):
    assert read_after(lock_a_row, read=read) == ("New", 1)


@pytest.mark.vendor("postgresql", "mysql")
def test_a_lock_inside_an_inner_scope_ends_the_outer_check(read_after):
    assert read_after(request_scope()(lock_a_row)) == ("New", 1)


@pytest.mark.vendor("postgresql", "mysql")
def test_a_read_after_a_write_sees_earlier_commits(read_after):
    assert read_after(lambda: Author.objects.filter(pk=3).update(age=71)) == ("New", 1)


@pytest.mark.parametrize(
    "sql",
    [
        pytest.param("SELECT pg_advisory_xact_lock(1)", marks=on_postgresql),
        pytest.param("SELECT id FROM testapp_author FOR SHARE", marks=on_postgresql),
        pytest.param("LOCK TABLE testapp_author IN SHARE MODE", marks=on_postgresql),
        pytest.param("SELECT GET_LOCK(DATABASE(), 10)", marks=pytest.mark.vendor("mysql")),
        pytest.param("SELECT id FROM testapp_author LOCK IN SHARE MODE", marks=pytest.mark.vendor("mysql")),
    ],
)
def test_a_read_after_a_lock_in_sql_sees_earlier_commits(read_after, sql):
    assert read_after(lambda: execute(sql)) == ("New", 1)


def select_function():
    execute("SELECT take_turn()")


def call_function():
    with connection.cursor() as cursor:
        cursor.callproc("take_turn")


@on_postgresql
@pytest.mark.parametrize("step", [select_function, call_function])
def test_a_read_after_a_function_that_locks_sees_earlier_commits(read_after, step):
    execute("CREATE FUNCTION take_turn() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_xact_lock(1)'")
    try:
        assert read_after(step) == ("New", 1)
    finally:
        execute("DROP FUNCTION take_turn")
