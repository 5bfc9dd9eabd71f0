"""The admin's pages. For another site: `site.register(Namespace, NamespaceAdmin)`."""

from django.contrib import admin

from ..models import Namespace
from .site import NamespaceAdmin

__all__ = ["Namespace", "NamespaceAdmin"]

admin.site.register(Namespace, NamespaceAdmin)
