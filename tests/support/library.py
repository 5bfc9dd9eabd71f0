"""A few related rows. Their primary keys are fixed, so that tests can name them in SQL."""

from django.core.management.color import no_style
from django.db import connection, transaction

from tests.support.databases import execute
from tests.testapp.models import Author, Book, Chapter, Profile, Publisher, Review, Tag


@transaction.atomic
def fill_library():
    Publisher.objects.bulk_create([Publisher(1, "North"), Publisher(2, "South")])
    Author.objects.bulk_create([Author(1, "Ann", 30), Author(2, "Bob", 50), Author(3, "Cy", 70)])
    Profile.objects.bulk_create([Profile(1, author_id=1, bio="Poet")])
    Tag.objects.bulk_create([Tag(1, "new"), Tag(2, "old")])
    Book.objects.bulk_create(
        [
            Book(1, "Alpha", 100, data={"genres": ["verse"]}, author_id=1, publisher_id=1),
            Book(2, "Beta", 200, author_id=1, publisher_id=2),
            Book(3, "Gamma", 300, author_id=2),
        ]
    )
    link = Book.tags.through
    link.objects.bulk_create([link(book_id=1, tag_id=1), link(book_id=2, tag_id=2)])
    Review.objects.bulk_create([Review(1, 1, 5), Review(2, 1, 3), Review(3, 3, 1)])
    Chapter.objects.bulk_create([Chapter(1, 1, "One"), Chapter(2, 2, "Two")])
    numbered = [Publisher, Author, Profile, Tag, Book, Review, Chapter]
    if resets := connection.ops.sequence_reset_sql(no_style(), numbered):
        execute(*resets)
