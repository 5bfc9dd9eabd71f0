import uuid

from django.conf import settings
from django.contrib.contenttypes.fields import GenericForeignKey, GenericRelation
from django.contrib.contenttypes.models import ContentType
from django.db import models

from tests.testapp.fields import ScrambledField, TranslatedField


class Publisher(models.Model):
    name = models.CharField(max_length=100, unique=True)


class Author(models.Model):
    name = models.CharField(max_length=100)
    age = models.IntegerField(default=40)
    mentor = models.ForeignKey("self", models.SET_NULL, null=True, related_name="pupils")
    updated_at = models.DateTimeField(null=True)


class Profile(models.Model):
    author = models.OneToOneField(Author, models.CASCADE, related_name="profile")
    bio = models.TextField(default="")


class Tag(models.Model):
    name = models.CharField(max_length=100)


class Note(models.Model):
    content_type = models.ForeignKey(ContentType, models.CASCADE)
    object_id = models.BigIntegerField()
    subject = GenericForeignKey()
    text = models.CharField(max_length=100)


class Book(models.Model):
    title = models.CharField(max_length=100)
    pages = models.IntegerField(default=100)
    price = models.DecimalField(max_digits=8, decimal_places=2, default=10)
    data = models.JSONField(default=dict)
    author = models.ForeignKey(Author, models.CASCADE, related_name="books")
    publisher = models.ForeignKey(Publisher, models.SET_NULL, null=True, related_name="books")
    tags = models.ManyToManyField(Tag, related_name="books")
    notes = GenericRelation(Note)


class Review(models.Model):
    book = models.ForeignKey(Book, models.CASCADE, related_name="reviews")
    stars = models.IntegerField(default=3)


class Chapter(models.Model):
    book = models.ForeignKey(Book, models.CASCADE, related_name="chapters")
    heading = models.CharField(max_length=100)

    class Meta:
        ordering = ["book__title", "heading"]


class Shelf(models.Model):
    label = models.CharField(max_length=100)
    books = models.ManyToManyField(Book, through="Placement", related_name="shelves")


class Placement(models.Model):
    shelf = models.ForeignKey(Shelf, models.CASCADE)
    book = models.ForeignKey(Book, models.CASCADE)
    position = models.IntegerField(default=0)


class Place(models.Model):
    name = models.CharField(max_length=100)


class Restaurant(Place):
    seats = models.IntegerField(default=10)


class Landmark(Place):
    class Meta:
        proxy = True


class ArticleQuerySet(models.QuerySet):
    def titled(self, title):
        return self.filter(title=title)


class LiveManager(models.Manager.from_queryset(ArticleQuerySet)):
    use_in_migrations = True

    def get_queryset(self):
        return super().get_queryset().filter(live=True)


class HandBuiltManager(models.Manager):
    def get_queryset(self):
        return ArticleQuerySet(self.model, using=self._db)


class Article(models.Model):
    """Has a manager of each kind. The default one hides rows that are not live."""

    title = models.CharField(max_length=100)
    live = models.BooleanField(default=True)
    author = models.ForeignKey(Author, models.CASCADE, null=True, related_name="articles")

    objects = LiveManager()
    everything = ArticleQuerySet.as_manager()
    hand_built = HandBuiltManager()


class Counter(models.Model):
    name = models.CharField(max_length=100, default="")
    value = models.IntegerField(default=0)


class Sample(models.Model):
    """One nullable column of each type."""

    class Size(models.TextChoices):
        SMALL = "s", "Small"
        LARGE = "l", "Large"

    class Rank(models.IntegerChoices):
        LOW = 1
        HIGH = 2

    text = models.TextField(null=True)
    size = models.CharField(max_length=1, choices=Size, null=True)
    number = models.BigIntegerField(null=True)
    real = models.FloatField(null=True)
    amount = models.DecimalField(max_digits=12, decimal_places=4, null=True)
    flag = models.BooleanField(null=True)
    day = models.DateField(null=True)
    moment = models.DateTimeField(null=True)
    clock = models.TimeField(null=True)
    span = models.DurationField(null=True)
    token = models.UUIDField(null=True)
    address = models.GenericIPAddressField(null=True)
    blob = models.BinaryField(null=True)
    data = models.JSONField(null=True)
    secret = ScrambledField(max_length=100, null=True)


class Country(models.Model):
    code = models.CharField(max_length=10, primary_key=True)
    name = models.CharField(max_length=100)


class City(models.Model):
    country = models.ForeignKey(Country, models.CASCADE, related_name="cities")


class Phrase(models.Model):
    text_en = models.CharField(max_length=100)
    text_de = models.CharField(max_length=100)
    text = TranslatedField(max_length=100)


class Ticket(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    name = models.CharField(max_length=100)


class Seat(models.Model):
    pk = models.CompositePrimaryKey("line", "number")
    line = models.IntegerField()
    number = models.IntegerField()
    name = models.CharField(max_length=100)


class Untracked(models.Model):
    """In no namespace under the suite's own settings."""

    name = models.CharField(max_length=100)
    author = models.ForeignKey(Author, models.CASCADE, null=True, related_name="untracked")


class BookTitle(models.Model):
    """Over a view, which a test that needs it creates."""

    title = models.CharField(max_length=100)

    class Meta:
        managed = False
        db_table = "testapp_booktitle"


if hasattr(models, "DB_CASCADE"):

    class Folder(models.Model):
        name = models.CharField(max_length=100)

    class Sheet(models.Model):
        folder = models.ForeignKey(Folder, models.DB_CASCADE, related_name="sheets")

    class Line(models.Model):
        sheet = models.ForeignKey(Sheet, models.DB_CASCADE, related_name="lines")

    class Shortcut(models.Model):
        folder = models.ForeignKey(Folder, models.DB_SET_NULL, null=True, related_name="shortcuts")


if settings.TEST_VENDOR == "postgresql":
    from django.contrib.postgres.fields import ArrayField, IntegerRangeField

    class PostgresSample(models.Model):
        numbers = ArrayField(models.IntegerField(), null=True)
        words = ArrayField(models.TextField(null=True), null=True)
        span = IntegerRangeField(null=True)
