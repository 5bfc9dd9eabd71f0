from django.db import models
from django_tenants.models import DomainMixin, TenantMixin


class Company(TenantMixin):
    auto_drop_schema = True


class Domain(DomainMixin):
    pass


class Plan(models.Model):
    """In the public schema, which every tenant sees."""

    price = models.IntegerField()
