import datetime

from django.db import models


class Owner(models.Model):
    name = models.CharField(max_length=9)


class Item(models.Model):
    name = models.CharField(max_length=9)
    size = models.IntegerField(default=0)
    made = models.DateTimeField(default=datetime.datetime(2026, 1, 1, tzinfo=datetime.UTC))
    owner = models.ForeignKey(Owner, models.CASCADE, null=True, related_name="items")
    fans = models.ManyToManyField(Owner, related_name="favourites")
