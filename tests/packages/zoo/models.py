from django.db import models
from model_utils import FieldTracker
from polymorphic.models import PolymorphicModel
from treebeard.al_tree import AL_Node
from treebeard.mp_tree import MP_Node
from treebeard.ns_tree import NS_Node


class Pen(models.Model):
    name = models.CharField(max_length=50)


class Animal(PolymorphicModel):
    name = models.CharField(max_length=50)
    pen = models.ForeignKey(Pen, models.CASCADE, related_name="animals")


class Bird(Animal):
    wingspan = models.IntegerField()


class Parrot(Bird):
    words = models.IntegerField()


class Snake(Animal):
    length = models.IntegerField()


class Visit(models.Model):
    animal = models.ForeignKey(Animal, models.CASCADE)


class Sign(models.Model):
    """Its text is translated."""

    text = models.CharField(max_length=50)
    pen = models.ForeignKey(Pen, models.CASCADE, related_name="signs")


class Keeper(models.Model):
    name = models.CharField(max_length=50)
    duties = models.JSONField(default=list)
    pen = models.ForeignKey(Pen, models.CASCADE)

    tracker = FieldTracker()


class PathTaxon(MP_Node):
    name = models.CharField(max_length=50)


class NestedTaxon(NS_Node):
    name = models.CharField(max_length=50)


class AdjacentTaxon(AL_Node):
    name = models.CharField(max_length=50)
    parent = models.ForeignKey("self", models.CASCADE, null=True, related_name="children_set")
    sib_order = models.PositiveIntegerField()
