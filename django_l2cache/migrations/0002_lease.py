from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor

from django_l2cache.stores.leases.table import CREATE, TABLE


class RunOnServers(migrations.RunSQL):
    """SQLite keeps its leases in a file of their own, and other databases are not cached."""

    def _run_sql(self, schema_editor: BaseDatabaseSchemaEditor, sqls: list[str]) -> None:
        if schema_editor.connection.vendor in ("postgresql", "mysql"):
            schema_editor.execute(sqls[0], None)


class Migration(migrations.Migration):
    atomic = False  # A commit looks at the leases on a second connection, which DROP TABLE would block.
    dependencies = [("django_l2cache", "0001_initial")]

    operations = [
        # No model, so that flush, dumpdata and a test's clean-up leave the table alone.
        RunOnServers([CREATE], [f"DROP TABLE IF EXISTS {TABLE}"]),
        migrations.AlterModelOptions(
            "Namespace",
            {
                "verbose_name": "namespace",
                "verbose_name_plural": "namespaces and advice",
                "permissions": (
                    ("inspect_namespace", "Can see cached parameters and rows"),
                    ("clear_namespace", "Can clear caches and reset statistics"),
                ),
                "managed": False,
                "default_permissions": ("view",),
                "base_manager_name": "objects",
            },
        ),
    ]
