import os
import shutil
from collections import Counter
from contextlib import ExitStack, closing, suppress

import pytest
from django.apps import apps
from django.conf import settings
from django.db import connections
from django.test import override_settings
from django.test.utils import setup_databases, teardown_databases

import django_l2cache
from django_l2cache.engine import admission
from django_l2cache.runtime import current
from django_l2cache.stores.postgres import installing
from tests.support.databases import empty_tables, execute, install_triggers, restore_triggers, stop_autovacuum
from tests.support.library import fill_library
from tests.support.processes import OtherProcess
from tests.support.requirements import require
from tests.support.threads import OtherConnection

collect_ignore = ["sites"]  # Those tests have requirements and a pytest.ini of their own.

LIBRARY = settings.L2CACHE["NAMESPACES"]["library"]
EVERYTHING = {**settings.TEST_STORE_SETTINGS, "NAMESPACES": {"everything": {"MODELS": ["*"]}}}
TOP_LEVEL_OPTIONS = {
    *("ENABLED", "LOCAL_CACHE_SCOPE", "VALIDATE", "DEPENDS_ON", "DETERMINISTIC_FUNCTIONS", "VARY"),
    *("VERSIONS_DIR", "REDIS_URL", "REDIS_OPTIONS", "KEY_PREFIX", "ON_STORE_ERROR"),
    *("REPLICAS", "REPLICA_LAG", "VERSION_STORE", "PAGES", "FAST_PATHS", "LOG_SCHEMA", "AUDIT"),
}
# These take longest. They start first, so that no worker is left with one when the others have finished.
LONGEST = ("state_machine", "differential", "packages", "interrupts", "browser", "test_demo", "test_docs")
MARKERS = {
    "vendor": ("TEST_VENDOR", "L2CACHE_TEST_DATABASE"),
    "store": ("TEST_STORE", "L2CACHE_TEST_STORE"),
}


def pytest_addoption(parser):
    parser.addoption(
        "--varying",
        metavar="PATHS",
        help="run only the tests that name a database or a store, and those under these paths of tests/",
    )


def pytest_configure(config):
    for marker, (_, variable) in MARKERS.items():
        config.addinivalue_line("markers", f"{marker}(*names): run only if {variable} is one of these")
    config.addinivalue_line("markers", "mariadb: skip on MySQL, which does not accept the test's SQL")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    del os.environ["L2CACHE_TEST_RUN"]  # Each worker is a run of its own, and names itself.


def pytest_make_parametrize_id(val):
    """All workers must give a test the same name."""
    if isinstance(val, str) and settings.TEST_RUN in val:
        return val.replace(settings.TEST_RUN, "run")


def pytest_report_header():
    return f"database: {settings.TEST_VENDOR}, version store: {settings.TEST_STORE}"


def varies(item, paths):
    """Tell whether this run could give the test another outcome than the default run."""
    defaults = {"vendor": "sqlite", "store": "file"}
    if any(
        default not in mark.args for name, default in defaults.items() for mark in item.iter_markers(name)
    ):
        return True
    return any(item.path.is_relative_to(item.config.rootpath / "tests" / path) for path in paths)


def pytest_collection_modifyitems(config, items):
    if paths := (config.getoption("varying") or "").split():
        config.hook.pytest_deselected(items=[item for item in items if not varies(item, paths)])
        items[:] = [item for item in items if varies(item, paths)]
    items.sort(key=lambda item: not any(name in item.nodeid.partition("::")[0] for name in LONGEST))
    for item in items:
        for marker, (setting, variable) in MARKERS.items():
            for mark in item.iter_markers(marker):
                if getattr(settings, setting) not in mark.args:
                    item.add_marker(pytest.mark.skip(f"needs {variable}={' or '.join(mark.args)}"))


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in reports)
    if reasons:
        terminalreporter.section("skipped")
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count:4} {reason}")


def pytest_sessionstart():
    settings.TEST_DIR.mkdir(mode=0o700, exist_ok=True)


def pytest_sessionfinish():
    shutil.rmtree(settings.TEST_DIR, ignore_errors=True)
    if settings.TEST_REDIS_URL:  # The stores' conformance tests use it with any store.
        import redis

        with suppress(redis.RedisError), redis.Redis.from_url(settings.TEST_REDIS_URL) as client:
            for key in client.scan_iter(f"*{settings.TEST_RUN}*", count=1000):
                client.unlink(key)
            client.connection_pool.disconnect()  # redis-py 5.0.0 does not when it closes.


@pytest.fixture(scope="session")
def django_db_setup(django_test_environment, django_db_blocker):
    """Replaces pytest-django's, which creates only the databases that its own marker names."""
    with django_db_blocker.unblock():
        created = setup_databases(verbosity=0, interactive=False, serialized_aliases=())
        stop_autovacuum()
        if settings.TEST_VENDOR == "postgresql":  # Waiting for the disk would double the time of a run.
            execute(f"ALTER DATABASE {settings.TEST_RUN} SET synchronous_commit = off")
        if settings.TEST_STORE == "database":  # Tests choose their namespaces, and do not migrate.
            with override_settings(L2CACHE=EVERYTHING):
                for alias in installing.primaries(current().config):
                    install_triggers(alias)
        connections.close_all()
    yield
    with django_db_blocker.unblock():
        connections.close_all()
        teardown_databases(created, verbosity=0)


@pytest.fixture
def database(request, django_db_setup, django_db_blocker):
    """Every alias in autocommit, as in production, with empty tables and an empty cache.

    The database "other" is emptied afterwards only if the test's own thread has connected to it.
    """
    admission.test_run = ""  # An earlier testing.reset() would hide other processes' entries.
    with django_db_blocker.unblock():
        if request.node.get_closest_marker("mariadb") and not connections["default"].mysql_is_mariadb:
            pytest.skip("needs MariaDB")
        with override_settings(L2CACHE={**settings.L2CACHE}):
            yield
        has_used_other = connections["other"].connection is not None
        # Closing forgets whatever the test set on its connections.
        connections.close_all()
        with override_settings(L2CACHE=EVERYTHING):
            empty_tables("default")
            if settings.TEST_STORE == "database":
                restore_triggers()
            if has_used_other:
                empty_tables("other")
                connections["other"].close()
            # Entries in Redis outlive the chains.
            django_l2cache.invalidate(*apps.get_models(include_auto_created=True))


@pytest.fixture
def library(database):
    fill_library()


@pytest.fixture
def configure(request):
    """Replace L2CACHE until the test ends. Each call builds new, empty chains.

    configure(SIZE=2) changes the namespace "library"; configure({"a": {...}}) replaces all namespaces.
    Options of the top level are told apart by name.
    """
    if "database" in request.fixturenames:
        request.getfixturevalue("database")  # Overrides must end in the reverse of their order.

    def apply(namespaces=None, **options):
        top_level = {name: options.pop(name) for name in TOP_LEVEL_OPTIONS & options.keys()}
        if namespaces is None:
            namespaces = {"library": {**LIBRARY, **options}}
        else:
            assert not options, "put namespace options into the namespaces"
        value = {**settings.TEST_STORE_SETTINGS, "NAMESPACES": namespaces, **top_level}
        overrides.enter_context(override_settings(L2CACHE=value))

    with ExitStack() as overrides:
        yield apply


@pytest.fixture
def reconnect(database):
    """Reconnect this thread's default alias with other settings. Lower-case names go into OPTIONS."""
    connection = connections["default"]
    original = connection.settings_dict

    def apply(**changes):
        options = {name: changes.pop(name) for name in list(changes) if name.islower()}
        connection.close()
        connection.settings_dict = {**original, **changes, "OPTIONS": {**original["OPTIONS"], **options}}

    yield apply
    connection.close()
    connection.settings_dict = original


@pytest.fixture
def new_connection(database):
    """Make any number of other connections."""
    with ExitStack() as opened:
        yield lambda: opened.enter_context(closing(OtherConnection()))


@pytest.fixture
def other(new_connection):
    return new_connection()


@pytest.fixture
def new_process(database):
    """Start processes that end with the test. Keyword arguments become environment variables."""
    with ExitStack() as started:
        yield lambda **environment: started.enter_context(closing(OtherProcess(**environment)))


@pytest.fixture(scope="session")
def _lasting_process(django_db_setup):
    with closing(OtherProcess()) as process:
        yield process


@pytest.fixture
def other_process(database, _lasting_process):
    """One process for the whole run, since starting one takes a second. Do not kill it."""
    return _lasting_process


@pytest.fixture
def redis_url():
    require(settings.TEST_REDIS_URL, "needs a Redis server at L2CACHE_TEST_REDIS_URL")
    return settings.TEST_REDIS_URL
