import pghistory
import pgtrigger
from django.contrib.gis.db import models
from django.contrib.postgres.search import SearchVectorField


class Place(models.Model):
    at = models.PointField()
    on_globe = models.PointField(geography=True, null=True)
    path = models.LineStringField(null=True)


@pgtrigger.register(pgtrigger.Protect(name="keep", operation=pgtrigger.Delete))
@pghistory.track()
class Order(models.Model):
    size = models.IntegerField()


@pgtrigger.register(
    pgtrigger.SoftDelete(name="soft", field="is_active"),
    pgtrigger.FSM(name="states", field="state", transitions=[("new", "paid")]),
    pgtrigger.ReadOnly(name="fixed", fields=["title"]),
    pgtrigger.UpdateSearchVector(name="search", vector_field="words", document_fields=["title"]),
)
@pghistory.track(level=pghistory.Statement, context_field=pghistory.ContextJSONField(), exclude=["words"])
class Invoice(models.Model):
    title = models.TextField(default="")
    state = models.TextField(default="new")
    is_active = models.BooleanField(default=True)
    words = SearchVectorField(null=True)
