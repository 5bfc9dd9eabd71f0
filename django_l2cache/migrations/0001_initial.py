from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    operations = [
        migrations.CreateModel(
            name="Namespace",
            fields=[("name", models.CharField(max_length=200, primary_key=True, serialize=False))],
            options={
                "verbose_name": "namespace",
                "verbose_name_plural": "namespaces",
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
