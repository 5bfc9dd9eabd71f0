from contextlib import closing, nullcontext, suppress

import pytest
from django.db import connection, transaction
from django.test import Client
from django_tenants.utils import schema_context

import django_l2cache
from tests.packages.tenants.office.models import Memo
from tests.packages.tenants.registry.models import Company, Domain, Plan
from tests.support.queries import hit, refreshed, warm
from tests.support.threads import OtherConnection

TENANTS = ["red", "blue"]
READS = {
    "get": lambda: Memo.objects.get(pk=1).text,
    "list": lambda: "".join(memo.text for memo in Memo.objects.all()),
    "values_list": lambda: Memo.objects.values_list("text", flat=True).first(),
}
each_read = pytest.mark.parametrize("read", READS.values(), ids=READS)


def create_tenant(name):
    company = Company(schema_name=name)
    company.save(verbosity=0)
    Domain.objects.create(domain=f"{name}.example.com", tenant=company)
    return company


@pytest.fixture(scope="module")
def schemas(django_db_setup, django_db_blocker):
    with django_db_blocker.unblock():
        for name in TENANTS:
            create_tenant(name)
        yield


@pytest.fixture(autouse=True, params=[False, True], ids=["path set on each cursor", "path set once"])
def memos(schemas, settings, request):
    settings.TENANT_LIMIT_SET_CALLS = request.param
    Plan(pk=1, price=10).save()
    for name in TENANTS:
        with schema_context(name):
            Memo(pk=1, text=name).save()
    yield
    connection.set_schema_to_public()


def as_tenant(name, read):
    def switch_and_read():
        with schema_context(name):
            return read()

    return switch_and_read


@each_read
@pytest.mark.parametrize("scope", [nullcontext, django_l2cache.request_scope, transaction.atomic])
def test_tenants_get_their_own_rows_though_a_switch_sends_no_sql(read, scope):
    with scope():
        assert [as_tenant(name, read)() for name in TENANTS] == TENANTS
        assert [hit(as_tenant(name, read)) for name in TENANTS] == TENANTS
    assert [hit(as_tenant(name, read)) for name in TENANTS] == TENANTS


@each_read
def test_a_new_connection_shares_the_entries_of_its_tenant_only(read):
    for name in TENANTS:
        warm(as_tenant(name, read))
    with closing(OtherConnection()) as other:
        assert [other.run(hit, as_tenant(name, read)) for name in TENANTS] == TENANTS


@each_read
def test_a_switch_outlives_a_rollback(read):
    warm(as_tenant("red", read))
    with suppress(ZeroDivisionError), transaction.atomic():
        connection.set_schema("blue")
        assert read() == "blue"
        raise ZeroDivisionError
    assert warm(read) == "blue"
    assert warm(as_tenant("red", read)) == "red"


@each_read
def test_a_write_shows_in_its_own_tenant_only(read):
    with refreshed(as_tenant("red", read)), schema_context("red"):
        Memo(pk=1, text="crimson").save()
    assert warm(as_tenant("blue", read)) == "blue"


def test_a_write_to_a_public_table_reaches_every_tenant():
    def price():
        return Plan.objects.get(pk=1).price

    with refreshed(price, *(as_tenant(name, price) for name in TENANTS)), schema_context("red"):
        Plan.objects.update(price=20)


def test_the_middleware_picks_the_tenant_from_the_cache():
    def page(name):
        return lambda: Client(headers={"host": f"{name}.example.com"}).get("/").content.decode()

    assert [warm(page(name)) for name in TENANTS] == TENANTS
    assert [hit(page(name)) for name in TENANTS] == TENANTS


def test_a_tenant_made_again_under_its_old_name_starts_empty():
    count = as_tenant("green", Memo.objects.count)
    company = create_tenant("green")
    with schema_context("green"):
        Memo.objects.create(text="green")
    assert warm(count) == 1
    company.delete()
    company = create_tenant("green")
    assert warm(count) == 0
    company.delete()
