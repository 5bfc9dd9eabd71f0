"""
Random functions and templates over shared querysets and instances, against the same code uncached.

Each round fetches its data anew, as a view would, and may use some of it before the cached bodies do. Some
rounds write between the fetching and the bodies, so that these see data that is already out of date.
"""

import random

import pytest
from django.core.paginator import Paginator
from django.db.models import Count, F, Prefetch
from django.template import engines

from django_l2cache import cached
from django_l2cache.runtime import current
from tests.testapp.models import Author, Book, Review, Tag

pytestmark = pytest.mark.usefixtures("library")

ROUNDS = 25

# Functions reach these through a function, so that no key stands for them.
SHARED = {
    "books": lambda: Book.objects.order_by("pk"),
    "young": lambda: Book.objects.filter(author__age__lt=45).order_by("pk"),
    "tagged": lambda: Book.objects.prefetch_related("tags", "author").order_by("pk"),
    "rated": lambda: Book.objects.annotate(n=Count("reviews")).filter(n__gt=1).order_by("pk"),
    "page": lambda: Paginator(Book.objects.filter(reviews__stars__gt=3).distinct().order_by("pk"), 2).page(1),
}
# Bodies are keyed on one of these.
AUTHORS = [
    lambda: Author.objects,
    lambda: Author.objects.prefetch_related("books"),
    lambda: Author.objects.prefetch_related("books__tags"),
    lambda: Author.objects.prefetch_related(Prefetch("books", Book.objects.filter(pages__lt=150))),
    lambda: Author.objects.annotate(extra=Count("books")),
    lambda: Author.objects.only("age"),
]


def tags(book):
    return sorted(tag.name for tag in book.tags.all())


# Each use of a list of books, as Python and as a template.
USES = [
    (len, "{{ X|length }}"),
    (bool, "{% if X %}y{% endif %}"),
    (lambda books: [book.title for book in books[:1]], "{{ X.0.title }}"),
    (lambda books: [book.pages for book in books], "{% for b in X %}{{ b.pages }}{% endfor %}"),
    (lambda books: [book.author.name for book in books], "{% for b in X %}{{ b.author.name }}{% endfor %}"),
    (
        lambda books: [tags(book) for book in books],
        '{% for b in X %}{% for t in b.tags.all|dictsort:"pk" %}{{ t.name }}{% endfor %}{% endfor %}',
    ),
]
AUTHOR_USES = [
    (lambda author: author.name, "{{ author.name }}"),
    (lambda author: getattr(author, "extra", None), "{{ author.extra }}"),
    (lambda author: author.books.count(), "{{ author.books.count }}"),
    (
        lambda author: sorted((book.title, tags(book)) for book in author.books.all()),
        '{% for b in author.books.all|dictsort:"pk" %}{{ b.title }}{{ b.tags.count }}{% endfor %}',
    ),
]
WRITES = [
    lambda n: Book.objects.filter(pk=n % 3 + 1).update(title=f"t{n}", pages=n),
    lambda n: Book.objects.create(author_id=n % 2 + 1, pages=n),
    lambda n: Book.objects.filter(pk__gt=3).delete(),
    lambda n: Author.objects.filter(pk=n % 2 + 1).update(name=f"a{n}", age=n % 90),
    lambda n: Tag.objects.filter(pk=n % 2 + 1).update(name=f"g{n}"),
    lambda n: Book(n % 3 + 1).tags.set([n % 2 + 1]),
    lambda n: Review.objects.create(book_id=n % 3 + 1, stars=n % 6),
    lambda n: Review.objects.update(stars=5 - F("stars")),
]


def random_part(rng, depth=0):
    """Return a function of the data and a template's text, each with and without caching."""
    if depth == 3 or (depth == 2 and rng.random() < 0.7):
        name = rng.choice([*SHARED, "author", "author"])
        use, text = rng.choice(AUTHOR_USES if name == "author" else USES)
        return [lambda data: use(data(name))] * 2, [text.replace("X", name)] * 2, name == "author"
    functions, texts, authors = zip(
        *(random_part(rng, depth + 1) for _ in range(rng.randint(1, 2) if depth else 4)), strict=True
    )
    plain, caching = (lambda data, at=at: [each[at](data) for each in functions] for at in (0, 1))
    plain_text, text = ("|".join(each[at] for each in texts) for at in (0, 1))
    if depth:
        has_author = any(authors)
        caching = cached("library", key=lambda data: data("author") if has_author else None)(caching)
        text = f'{{% l2cache "library" {"author" * has_author * rng.randrange(2)} %}}{text}{{% endl2cache %}}'
    return [plain, caching], [plain_text, text], any(authors)


def fetch(rng):
    """Return the same data twice. Whatever a body may use is loaded, or nothing is out of date."""
    authors, pk, is_loaded = rng.choice(AUTHORS), rng.choice([1, 1, 2]), rng.random() < 0.25
    early = [(name, rng.choice(USES)[0]) for name in SHARED if rng.random() < 0.3]
    if is_loaded:
        early = [(name, use) for name in SHARED for use in (list, USES[4][0])]
    copies = [
        {"author": authors().get(pk=pk), **{name: make() for name, make in SHARED.items()}} for _ in "ab"
    ]
    for data in copies:
        for name, use in early:
            use(data[name])
    return copies, is_loaded


@pytest.mark.parametrize("kind", ["function", "template"])
@pytest.mark.parametrize("seed", range(3))
def test_cached_bodies_give_what_plain_ones_give(seed, kind):
    rng = random.Random(seed)
    (plain, caching), texts, _ = random_part(rng)
    if kind == "template":
        plain, caching = (engines["django"].from_string("{% load l2cache %}" + text).render for text in texts)
    for number in range(ROUNDS):
        copies, is_loaded = fetch(rng)
        ours, theirs = (data.get if kind == "function" else data for data in copies)
        if is_loaded:  # The bodies may then show old data or new, but must leave nothing old behind.
            rng.choice(WRITES)(rng.randrange(300))
            caching(ours)
        else:
            assert caching(ours) == plain(theirs), f"in round {number} of {texts[1]}"
            if rng.random() < 0.4:
                rng.choice(WRITES)(rng.randrange(300))
    counters = current().namespaces["library"].counters
    assert sum(query.own.hits for query in counters.queries.values() if not query.model) > 3, (
        counters.uncached
    )
