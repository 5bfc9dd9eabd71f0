import pghistory
import pgtrigger
from django.contrib.gis.db import models


class Place(models.Model):
    at = models.PointField()
    on_globe = models.PointField(geography=True, null=True)
    path = models.LineStringField(null=True)


@pgtrigger.register(pgtrigger.Protect(name="keep", operation=pgtrigger.Delete))
@pghistory.track()
class Order(models.Model):
    size = models.IntegerField()
