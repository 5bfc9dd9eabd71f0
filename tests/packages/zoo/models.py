from django.db import models
from django_multitenant.fields import TenantForeignKey
from django_multitenant.models import TenantModel
from djmoney.models.fields import MoneyField
from model_utils import FieldTracker
from mptt.models import MPTTModel, TreeForeignKey
from parler.models import TranslatableModel, TranslatedFields
from polymorphic.models import PolymorphicModel
from queryable_properties.managers import QueryablePropertiesManager
from queryable_properties.properties import AnnotationProperty
from safedelete.models import SafeDeleteModel
from taggit.managers import TaggableManager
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


class Region(MPTTModel):
    name = models.CharField(max_length=50)
    parent = TreeForeignKey("self", models.CASCADE, null=True, related_name="children")


class Leaflet(TranslatableModel):
    translations = TranslatedFields(title=models.CharField(max_length=50))


class Loan(SafeDeleteModel):
    name = models.CharField(max_length=50)


class Souvenir(models.Model):
    name = models.CharField(max_length=50)
    price = MoneyField(max_digits=8, decimal_places=2, default_currency="EUR")
    tags = TaggableManager()


class Crate(models.Model):
    side = models.IntegerField()
    area = AnnotationProperty(models.F("side") * models.F("side"))

    objects = QueryablePropertiesManager()


class Branch(TenantModel):
    class TenantMeta:
        tenant_field_name = "id"


class Kiosk(TenantModel):
    branch = models.ForeignKey(Branch, models.CASCADE)
    name = models.CharField(max_length=50)

    class TenantMeta:
        tenant_field_name = "branch_id"


class Sale(TenantModel):
    branch = models.ForeignKey(Branch, models.CASCADE)
    kiosk = TenantForeignKey(Kiosk, models.CASCADE)

    class TenantMeta:
        tenant_field_name = "branch_id"
