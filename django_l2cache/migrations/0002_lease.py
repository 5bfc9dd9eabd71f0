from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor

from django_l2cache.leases.table import CREATE, TABLE


class RunOnServers(migrations.RunSQL):
    """SQLite keeps its leases in a file of their own, and other databases are not cached."""

    def _run_sql(self, schema_editor: BaseDatabaseSchemaEditor, sqls: list[str]) -> None:
        if schema_editor.connection.vendor in ("postgresql", "mysql"):
            schema_editor.execute(sqls[0], None)


class Migration(migrations.Migration):
    dependencies = [("django_l2cache", "0001_initial")]

    # No model, so that flush, dumpdata and a test's clean-up leave the table alone.
    operations = [RunOnServers([CREATE], [f"DROP TABLE IF EXISTS {TABLE}"])]
