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


class ReviewQuerySet(models.QuerySet):
    """With state of its own, as the querysets of Wagtail and django-polymorphic have."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.is_public = False

    def _clone(self):
        clone = super()._clone()
        clone.is_public = self.is_public
        return clone

    def public(self):
        clone = self.filter(approved=True)
        clone.is_public = True
        return clone

    def best_first(self):
        return self.order_by("-rating", "id")


class Review(models.Model):
    product = models.ForeignKey(Product, on_delete=models.CASCADE, related_name="reviews")
    rating = models.IntegerField()
    text = models.TextField()
    approved = models.BooleanField()

    objects = models.Manager()
    custom = ReviewQuerySet.as_manager()

    class Meta:
        ordering = ["id"]


class Customer(models.Model):
    name = models.CharField(max_length=60)


class Order(models.Model):
    customer = models.ForeignKey(Customer, on_delete=models.CASCADE, related_name="orders")
    total = models.DecimalField(max_digits=8, decimal_places=2)
    step = models.IntegerField(default=0)
