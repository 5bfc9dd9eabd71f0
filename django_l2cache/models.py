from typing import Any

from django.db import models
from django.utils.translation import gettext_lazy as _


class NoRows(models.Manager[Any]):
    """Keeps dumpdata, and any other tool that walks all models, from looking for a table."""

    def get_queryset(self) -> models.QuerySet[Any]:
        return super().get_queryset().none()


class Namespace(models.Model):
    """Has no table. It gives the admin's pages their place and their permissions."""

    name: Any = models.CharField(primary_key=True, max_length=200)

    objects = NoRows()

    class Meta:
        managed = False
        base_manager_name = "objects"
        verbose_name = _("namespace")
        verbose_name_plural = _("namespaces and advice")  # The link in the admin's index.
        default_permissions = ("view",)
        permissions = (
            ("inspect_namespace", "Can see cached parameters and rows"),
            ("clear_namespace", "Can clear caches and reset statistics"),
        )

    def __str__(self) -> str:
        return str(self.name or _("All namespaces"))
