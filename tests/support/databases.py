"""Raw access to the test databases."""

from contextlib import closing, contextmanager
from unittest import mock

from django.apps import apps
from django.conf import settings
from django.db import connections, transaction

from django_l2cache.runtime import current
from django_l2cache.stores.postgres import installing
from django_l2cache.stores.postgres.steps import run_steps

# Rows that creating the database puts there.
PERMANENT_TABLES = {"auth_permission", "django_content_type"}

_installed_at = []  # The state of the catalog when all triggers were last in place.

IS_PSYCOPG2 = connections["default"].Database.__name__ == "psycopg2"


def execute(*statements, params=None, using="default"):
    """Run statements through Django's cursor, and return the last one's rows if it has any."""
    with connections[using].cursor() as cursor:
        for statement in statements:
            cursor.execute(statement, params)
        return list(cursor.fetchall()) if cursor.description else None


def execute_unseen(*statements, using="default"):
    """Run and commit statements so that the cache sees nothing, not even in the database store's log."""
    wrapper = connections[using]
    parameters = wrapper.get_connection_params()
    with closing(wrapper.Database.connect(**parameters)) as driver, closing(driver.cursor()) as cursor:
        for statement in statements:
            cursor.execute(statement)
        if settings.TEST_STORE == "database":
            cursor.execute(
                "UPDATE django_l2cache_log SET relation = 'unseen ' || relation, "
                "cell = -(xid * 8 + (cell >> 32)) "
                "WHERE xid = pg_current_xact_id()::text::int8"
            )
        driver.commit()


def install_steps(using="default"):
    return installing.install_steps(using, current().config, current().tables)


def install_triggers(using="default"):
    """Do what migrate does for the version store "database", under the present settings."""
    assert run_steps(using, install_steps(using)) == []


def log_new_tables():
    """Call this after making a tenant's tables or partitions, as migrate would have given them triggers."""
    if settings.TEST_STORE == "database":
        install_triggers()


def restore_triggers():
    """A test may have made tables anew, or migrated with fewer cached. Few have."""
    catalog = "SELECT sum(xmin::text::int8) FROM pg_trigger UNION ALL SELECT max(oid)::int8 FROM pg_class"
    if execute(catalog) != _installed_at:
        install_triggers()
        _installed_at[:] = execute(catalog)


def empty_tables(using):
    """Several times quicker than the flush command, which also recreates all permissions."""
    connection = connections[using]
    models = apps.get_models(include_auto_created=True)
    tables = {model._meta.db_table for model in models if model._meta.managed} - PERMANENT_TABLES
    tables &= set(connection.introspection.table_names())
    quoted = sorted(map(connection.ops.quote_name, tables))
    probes = [f"SELECT {n} FROM (SELECT 1 FROM {table} LIMIT 1) AS one" for n, table in enumerate(quoted)]
    if filled := execute(" UNION ALL ".join(probes), using=using):
        with connection.constraint_checks_disabled(), transaction.atomic(using):
            execute(*(f"DELETE FROM {quoted[n]}" for (n,) in filled), using=using)


def drop_connection(other):
    """Have the server end this thread's connection, as a restart or a timeout would."""
    if connections["default"].vendor == "postgresql":
        [(own_id,)] = execute("SELECT pg_backend_pid()")
        other.run(execute, f"SELECT pg_terminate_backend({own_id}, 30000)")
    else:
        [(own_id,)] = execute("SELECT CONNECTION_ID()")
        other.run(execute, f"KILL CONNECTION {own_id}")


@contextmanager
def around_commit(before=lambda: None, after=lambda: None):
    """Run functions right around the driver's own commit, closer to it than anything of the cache."""

    @contextmanager
    def debug_transaction(wrapper, sql):
        is_ours = wrapper is own and sql == "COMMIT"
        if is_ours:
            before()
        yield
        if is_ours:
            after()

    own = connections["default"]
    with mock.patch("django.db.backends.base.base.debug_transaction", debug_transaction):
        yield


def stop_autovacuum():
    """It would change plans and the places of rows, and so the order of results, at random moments."""
    connection = connections["default"]
    if connection.vendor == "postgresql":
        tables = connection.introspection.table_names()
        execute(*(f'ALTER TABLE "{table}" SET (autovacuum_enabled = false)' for table in tables))


class Outsider:
    """Another program's connection to PostgreSQL. It is in autocommit, so its SQL may say BEGIN."""

    def __init__(self, using="default", **parameters):
        wrapper = connections[using]
        self.raw = wrapper.Database.connect(**{**wrapper.get_connection_params(), **parameters})
        self.raw.autocommit = True
        self.close = self.raw.close

    def __call__(self, *statements):
        """Return the last statement's rows, if it has any."""
        with self.raw.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            return cursor.fetchall() if cursor.description else None
