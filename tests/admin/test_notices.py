"""Real faults of the set-up, as the admin, the command and Prometheus each explain them."""

import pytest
from django.conf import settings
from django.db import connection

from tests.admin.pages import scraped, stats, text_of, url
from tests.stores.leases.conftest import lease_table  # noqa: F401
from tests.stores.leases.hosts import Host, let_a_second_pass, let_all_rows_lapse, rename
from tests.support.databases import execute, install_triggers
from tests.support.figures import read_book
from tests.support.queries import never_cached, warm


@pytest.fixture
def reports(operator):
    return lambda: [text_of(operator.get(url("changelist"))), stats(), scraped()]


def all_say(texts, *phrases):
    assert [(phrase, text) for text in texts for phrase in phrases if phrase not in text] == []
    assert "Healthy" not in texts[0]


def none_says(texts, phrase):
    assert [text for text in texts if phrase in text] == []
    assert "Healthy" in texts[0]


@pytest.mark.store("file", "redis")
@pytest.mark.usefixtures("lease_table")
def test_another_version_store(reports, other_process, tmp_path):
    own_file = {"NAMESPACES": settings.L2CACHE["NAMESPACES"], "VERSIONS_DIR": tmp_path / "elsewhere"}
    Host(other_process, own_file).run(rename)
    let_a_second_pass()
    assert never_cached(read_book) == "Renamed"
    all_say(texts := reports(), "another version store", "elsewhere", "VERSION_STORE", "REDIS_URL")
    assert 'l2cache_notices{kind="other_store"} 1.0' in texts[2]
    let_all_rows_lapse()
    none_says(reports(), "elsewhere")


@pytest.mark.store("database")
def test_a_table_without_its_triggers(reports):
    execute("ALTER TABLE testapp_book DISABLE TRIGGER USER")
    assert never_cached(read_book) == "Alpha"
    all_say(reports(), "testapp_book is not cached", "l2cache install")
    install_triggers()
    assert warm(read_book) == "Alpha"
    none_says(reports(), "testapp_book is not cached")


@pytest.fixture
def obscure_trigger(operator):
    start = "CREATE TRIGGER obscure AFTER INSERT ON testapp_tag FOR EACH ROW"
    if connection.vendor == "postgresql":
        body = "$$ BEGIN EXECUTE current_setting('app.sql'); RETURN NEW; END $$"
        execute(f"CREATE FUNCTION obscure() RETURNS trigger LANGUAGE plpgsql AS {body}")
        execute(f"{start} EXECUTE FUNCTION obscure()")
        yield
        execute("DROP FUNCTION obscure CASCADE")
    else:
        execute(f"{start} BEGIN {'CALL' if connection.vendor == 'mysql' else 'SELECT'} hidden(); END")
        yield
        execute("DROP TRIGGER obscure")


@pytest.mark.store("file", "redis")
def test_a_trigger_that_costs_hits(reports, obscure_trigger, configure):
    all_say(reports(), "obscure on testapp_tag", "DEPENDS_ON")
    configure(DEPENDS_ON={"testapp.Tag": ["testapp.Tag"]})
    none_says(reports(), "obscure")
