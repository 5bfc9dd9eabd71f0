from django.db import models


class Category(models.Model):
    name = models.CharField(max_length=60)
    slug = models.SlugField(unique=True)


class Tag(models.Model):
    name = models.CharField(max_length=40)


class Item(models.Model):
    category = models.ForeignKey(Category, on_delete=models.CASCADE, related_name="%(class)ss")
    name = models.CharField(max_length=120)
    sku = models.CharField(max_length=20)
    description = models.TextField()
    price = models.DecimalField(max_digits=8, decimal_places=2, db_index=True)
    stock = models.IntegerField()
    active = models.BooleanField()
    created = models.DateTimeField()

    class Meta:
        abstract = True


class Product(Item):
    tags = models.ManyToManyField(Tag)


class Draft(Item):
    """The same columns and rows as Product, but no contender is told to cache it."""
