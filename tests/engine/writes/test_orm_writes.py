"""Every way to write through the ORM invalidates what it changes."""

import json
from contextlib import nullcontext

import pytest
from asgiref.sync import async_to_sync
from django.contrib.contenttypes.models import ContentType
from django.core.management import call_command
from django.db import IntegrityError, connection, migrations, models, transaction
from django.db.migrations.state import ProjectState
from django.db.models import F
from django.forms import modelform_factory

from tests.support.databases import execute, execute_unseen, log_new_tables
from tests.support.queries import kept, miss, refreshed, warm
from tests.testapp import models as testapp
from tests.testapp.models import (
    Author,
    Book,
    Chapter,
    Counter,
    Landmark,
    Place,
    Publisher,
    Restaurant,
    Review,
    Shelf,
    Tag,
)

pytestmark = pytest.mark.usefixtures("library")

in_and_out_of_a_transaction = pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])


def review(pk):
    return lambda: Review.objects.filter(pk=pk).first()


def upsert(model, instances, unique, update):
    target = {"unique_fields": unique} if connection.features.supports_update_conflicts_with_target else {}
    model.objects.bulk_create(instances, update_conflicts=True, update_fields=update, **target)


CHANGE_REVIEW_1 = {
    "save": lambda: Review(1, 1, 0).save(),
    "save of some fields": lambda: Review(1, 1, 0).save(update_fields=["stars"]),
    "save of an expression": lambda: Review(1, 1, F("stars") + 1).save(),
    "asave": lambda: async_to_sync(Review(1, 1, 0).asave)(),
    "update": lambda: Review.objects.update(stars=F("stars") + 1),
    "update across a join": lambda: Review.objects.filter(book__author__name="Ann").update(stars=0),
    "update of a related set": lambda: Book(pk=1).reviews.update(stars=0),
    "aupdate": lambda: async_to_sync(Review.objects.all().aupdate)(stars=0),
    "bulk_update": lambda: Review.objects.bulk_update([Review(2, 1, 0), Review(1, 1, 0)], ["stars"], 1),
    "upsert": lambda: upsert(Review, [Review(1, 1, 0)], ["pk"], ["stars"]),
    "update_or_create": lambda: Review.objects.update_or_create(pk=1, defaults={"stars": 0}),
    "add to another set": lambda: Book.objects.get(pk=2).reviews.add(Review.objects.get(pk=1)),
    "delete": lambda: Review(pk=1).delete(),
    "delete of a queryset": lambda: Review.objects.filter(stars=5).delete(),
    "delete across a join": lambda: Review.objects.filter(book__title="Alpha").delete(),
    "cascade": lambda: Book.objects.get(pk=1).delete(),
    "cascade of two steps": lambda: Author.objects.all().delete(),
}
CREATE_REVIEW_9 = {
    "create": lambda: Review.objects.create(pk=9, book_id=1),
    "save": lambda: Review(9, 1).save(),
    "get_or_create": lambda: Review.objects.get_or_create(pk=9, book_id=1),
    "bulk_create": lambda: Review.objects.bulk_create([Review(8, 1), Review(9, 1)]),
    "bulk_create that ignores": lambda: Review.objects.bulk_create(
        [Review(1, 1), Review(9, 1)], ignore_conflicts=True
    ),
    "upsert": lambda: upsert(Review, [Review(9, 1)], ["pk"], ["stars"]),
    "change of a primary key": lambda: Review.objects.filter(pk=1).update(id=9),
}


@in_and_out_of_a_transaction
@pytest.mark.parametrize("write", CHANGE_REVIEW_1)
def test_a_changed_row(write, scope):
    with refreshed(review(1), Review.objects.order_by("pk")), kept(Publisher.objects.all()), scope():
        CHANGE_REVIEW_1[write]()


@pytest.mark.parametrize("write", CREATE_REVIEW_9)
def test_a_new_row(write):
    with refreshed(review(9), Review.objects.order_by("pk")), kept(Book.objects.all()):
        CREATE_REVIEW_9[write]()


def test_an_upsert_on_another_column_than_the_primary_key():
    Publisher.objects.filter(pk=1).update(name="Old")
    with refreshed(lambda: Publisher.objects.filter(pk=1).first()):
        Book.objects.update(publisher=None)
        if connection.vendor == "postgresql":
            execute("INSERT INTO testapp_publisher VALUES (9, 'Old') ON CONFLICT (name) DO UPDATE SET id = 9")
        else:
            execute("REPLACE INTO testapp_publisher VALUES (9, 'Old')")


def test_set_null():
    with refreshed(lambda: Book.objects.get(pk=1), Book.objects.filter(publisher=None)):
        Publisher.objects.get(pk=1).delete()


@pytest.mark.parametrize(
    "write",
    [
        lambda tags: tags.add(2),
        lambda tags: tags.remove(1),
        lambda tags: tags.set([2]),
        lambda tags: tags.clear(),
        lambda tags: tags.create(name="fresh"),
        lambda tags: Tag(pk=2).books.add(1),
        lambda tags: Tag(pk=1).delete(),
        lambda tags: tags.through.objects.update(tag=2),
    ],
)
def test_many_to_many_rows(write):
    tags = Book.objects.get(pk=1).tags
    with refreshed(tags.order_by("pk"), Book.objects.filter(pk=1).prefetch_related("tags")):
        write(tags)


def test_many_to_many_rows_of_an_own_model():
    shelf = Shelf.objects.create()
    with refreshed(shelf.books.all(), Book(pk=1).shelves.count):
        shelf.books.add(1, through_defaults={"position": 2})


@pytest.mark.skipif(not hasattr(models, "DB_CASCADE"), reason="needs Django 6.1")
@in_and_out_of_a_transaction
@pytest.mark.parametrize(
    "delete", [lambda: testapp.Folder(pk=1).delete(), lambda: execute("DELETE FROM testapp_folder")]
)
def test_cascades_that_django_leaves_to_the_database(configure, delete, scope):
    configure({"a": {"MODELS": ["testapp.Line", "testapp.Shortcut", "testapp.Tag"]}})
    folder = testapp.Folder.objects.create(pk=1)
    folder.sheets.create().lines.create(pk=5)
    folder.shortcuts.create(pk=6)
    reads = [testapp.Line.objects.filter(pk=5), lambda: testapp.Shortcut.objects.get(pk=6)]
    with refreshed(*reads), kept(Tag.objects.all()), scope():
        delete()


@pytest.fixture
def cascading_counters():
    """Counter.value refers to a tag, by a constraint that no model knows of."""
    actions = "REFERENCES testapp_tag (id) ON DELETE CASCADE ON UPDATE CASCADE"
    execute("DROP TABLE testapp_counter")
    columns = f"id bigint PRIMARY KEY, name varchar(100), value bigint, FOREIGN KEY (value) {actions}"
    execute(f"CREATE TABLE testapp_counter ({columns})")
    log_new_tables()
    yield
    with connection.schema_editor() as editor:
        editor.delete_model(Counter)
        editor.create_model(Counter)


@pytest.mark.parametrize("write", [lambda tags: tags.delete(), lambda tags: tags.update(id=8)])
def test_cascades_that_only_the_database_knows(request, write):
    Tag.objects.create(pk=7)
    Tag.objects.filter(pk=1).delete()  # By now the cache has learned the schema as it was.
    request.getfixturevalue("cascading_counters")
    Counter.objects.create(pk=1, value=7)
    with refreshed(Counter.objects.filter(pk=1), Counter.objects.all()):
        write(Tag.objects.filter(pk=7))


@pytest.mark.parametrize("writer", [Place, Restaurant, Landmark])
def test_a_write_through_a_parent_child_or_proxy_reaches_the_others(writer):
    pk = Restaurant.objects.create(name="Diner").pk
    reads = [model.objects.filter(pk=pk) for model in (Place, Restaurant, Landmark)]
    with refreshed(*reads):
        writer.objects.filter(pk=pk).update(name="Updated")
    with refreshed(*reads):
        place = writer.objects.get(pk=pk)
        place.name = "Saved"
        place.save()
    with refreshed(*reads):
        place.delete()


def test_writers_read_from_the_database():
    """Rows that the cache does not know of must be found, or the write would go wrong."""
    for read in (review(9), Review.objects.filter(book__in=[2]), Book(pk=2).reviews.all()):
        warm(read)
    with pytest.raises(Review.DoesNotExist):
        Review.objects.get(pk=9)
    execute_unseen("INSERT INTO testapp_review (id, book_id, stars) VALUES (9, 2, 1)")
    assert Review.objects.get_or_create(pk=9, defaults={"book_id": 1})[1] is False
    assert Review.objects.update_or_create(pk=9, defaults={"stars": 2})[1] is False
    assert Book.objects.get(pk=2).delete()[1]["testapp.Review"] == 1


def test_a_form_sees_the_row_that_was_just_written():
    form = modelform_factory(Publisher, fields=["name"])
    with refreshed(lambda: form({"name": "East"}).is_valid()):
        form({"name": "East"}).save()


def test_a_write_that_fails_leaves_reads_right_and_cacheable():
    names = Publisher.objects.order_by("pk").values_list("name", flat=True)
    warm(names)
    with pytest.raises(IntegrityError):
        Publisher.objects.update(name="Same")
    assert warm(names) == ["North", "South"]


def test_loading_a_fixture(tmp_path):
    fixture = tmp_path / "books.json"
    fields = {"title": "Loaded", "author": 2, "tags": [2]}
    fixture.write_text(json.dumps([{"model": "testapp.book", "pk": 1, "fields": fields}]))
    with refreshed(lambda: Book.objects.get(pk=1), Book(pk=1).tags.all()):
        call_command("loaddata", fixture, verbosity=0)


def test_the_flush_command():
    with refreshed(lambda: Book.objects.filter(pk=1).first(), Chapter.objects.count):
        call_command("flush", interactive=False, verbosity=0)
    ContentType.objects.clear_cache()


def apply(*operations):
    migration = migrations.Migration("change", "testapp")
    migration.operations = operations
    with connection.schema_editor() as editor:
        migration.apply(ProjectState.from_apps(Book._meta.apps), editor)


def test_a_data_migration_reads_from_the_database_and_invalidates():
    def shout(apps, schema_editor):
        for tag in miss(apps.get_model("testapp", "Tag").objects.all()):
            tag.name = tag.name.upper()
            tag.save()

    with refreshed(Tag.objects.all(), lambda: Tag.objects.get(pk=1)):
        apply(migrations.RunPython(shout))


def test_a_schema_migration_that_changes_rows():
    Counter.objects.create(pk=1, value=5)
    with refreshed(lambda: Counter.objects.get(pk=1)):
        field = models.IntegerField(default=0)
        apply(migrations.RemoveField("Counter", "value"), migrations.AddField("Counter", "value", field))
