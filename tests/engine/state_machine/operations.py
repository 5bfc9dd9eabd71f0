"""What sessions read and write. Each takes a primary key, and each write a value never used before."""

from django.conf import settings
from django.db import connection, transaction
from django.db.models import Count, Exists, F, OuterRef, Sum

from django_l2cache import cached
from tests.support.databases import execute
from tests.testapp.models import Author, Book, Tag

KEYS = [1, 2, 3]  # The third row of each table starts out missing.


def restore_rows():
    with transaction.atomic():
        execute("UPDATE testapp_author SET mentor_id = NULL")
        execute(*(f"DELETE FROM testapp_{table}" for table in ("book_tags", "tag", "book", "author")))
        Tag.objects.create(pk=1, name="Read")
        Author.objects.bulk_create([Author(1, "Ann", 1), Author(2, "Bob", 2, mentor_id=1)])
        Book.objects.bulk_create([Book(1, "Alpha", 1, author_id=1), Book(2, "Beta", 2, author_id=2)])


def get(rows, key):
    try:
        return rows.get(pk=key)
    except rows.model.DoesNotExist:
        return None
    except rows.model.MultipleObjectsReturned:  # A snapshot can show a key on an old row and on a new one.
        return "several"


def author(key):
    return Author.objects.filter(pk=key)


def neighbour(key):
    return key % len(KEYS) + 1


@cached("library")
def age_of(key):
    found = get(Author.objects, key)
    return getattr(found, "age", found)


@cached("library")
def age_and_pages(key):
    return age_of(key), Book.objects.filter(author=key).aggregate(Sum("pages"))


@cached("library")
def ages_from(key):
    """It depends on the whole table, so a write to an earlier row has it revalidated."""
    return list(Author.objects.filter(id__gte=key).order_by("pk").values_list("age"))


ONE_STATEMENT_READS = {
    "revalidated function": ages_from,
    "function": age_of,
    "get author": lambda key: get(Author.objects, key),
    "get book": lambda key: get(Book.objects, key),
    "get book with author": lambda key: get(Book.objects.select_related("author"), key),
    "get author if old": lambda key: get(Author.objects.filter(age__gt=2), key),
    "foreign key": lambda key: get_author_of(Book(author_id=key)),
    "first by key": lambda key: author(key).values_list("age", "mentor").first(),
    "exists by key": lambda key: author(key).exists(),
    "two keys": lambda key: Author.objects.in_bulk([key, neighbour(key)]),
    "all authors": lambda key: list(Author.objects.order_by("pk")),
    "count": lambda key: Book.objects.filter(author=key).count(),
    "pupils": lambda key: list(Author.objects.filter(mentor__in=[key]).order_by("pk")),
    "range": lambda key: list(Author.objects.filter(id__gte=key, age__gt=1).order_by("-age", "pk")[:2]),
    "many to many": lambda key: Book(key).tags.count(),
    "sum": lambda key: Author.objects.aggregate(Sum("age")),
    "join": lambda key: list(Author.objects.values("pk").annotate(Count("books")).order_by("pk")),
    "subquery by key": lambda key: get(
        Author.objects.annotate(teaches=Exists(Author.objects.filter(mentor=OuterRef("pk")))), key
    ),
}
READS = {
    **ONE_STATEMENT_READS,
    "nested function": age_and_pages,
    "prefetch": lambda key: [
        sorted((book.pk, book.pages) for book in each.books.all())
        for each in author(key).prefetch_related("books")
    ],
}


def get_author_of(book):
    try:
        return book.author
    except Author.DoesNotExist:
        return None
    except Author.MultipleObjectsReturned:
        return "several"


WRITES = {
    "save author": lambda key, value: Author(key, "Saved", value).save(),
    "save book": lambda key, value: Book(key, "Saved", value, author_id=neighbour(key)).save(),
    "update by key": lambda key, value: author(key).update(age=value),
    "update two keys": lambda key, value: Author.objects.filter(pk__in=[key, neighbour(key)]).update(
        age=value
    ),
    "update the others": lambda key, value: Author.objects.exclude(pk=key).update(age=F("age") + value),
    "update through a join": lambda key, value: Author.objects.filter(books=key).update(age=value),
    "update books": lambda key, value: Book.objects.filter(author=key).update(pages=value),
    "set mentor": lambda key, value: author(key).update(mentor=neighbour(key)),
    "change the key": lambda key, value: Book.objects.filter(pk=key).update(id=neighbour(key)),
    "bulk_update": lambda key, value: Author.objects.bulk_update([Author(key, age=value)], ["age"]),
    "insert": lambda key, value: Author.objects.create(pk=key, name="New", age=value),
    "delete author": lambda key, value: author(key).delete(),
    "tag": lambda key, value: Book(key).tags.set([1] if value % 2 else []),
    "delete book": lambda key, value: Book(key).delete(),
    "upsert": lambda key, value: Author.objects.bulk_create(
        [Author(key, "Upserted", value)],
        update_conflicts=True,
        update_fields=["age"],
        unique_fields=["id"] if connection.features.supports_update_conflicts_with_target else None,
    ),
    "raw": lambda key, value: execute(
        "UPDATE testapp_author SET age = %s WHERE id = %s", params=[value, key]
    ),
}


def update_unseen(key, value):
    connection.ensure_connection()
    with connection.wrap_database_errors, connection.connection.cursor() as cursor:
        # Catching errors here spares Django, which is not told, a broken transaction.
        cursor.execute(
            f"DO $$BEGIN UPDATE testapp_author SET age = {value} WHERE id = {key}; "
            "EXCEPTION WHEN lock_not_available OR serialization_failure THEN NULL; END$$"
        )


if settings.TEST_STORE == "database":
    WRITES["on the driver's connection"] = update_unseen
