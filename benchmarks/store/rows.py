import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from django.core.management import call_command

from benchmarks.store.models import Category, Draft, Product, Tag

PRODUCTS = 5000
CATEGORIES = 20
TAGS = 40
WORDS = ["oak", "steel", "linen", "copper", "lamp", "kettle", "chair", "basket", "small", "folding"]


def create():
    """Create the tables and fill them with the same rows on every run."""
    call_command("migrate", run_syncdb=True, verbosity=0)
    rng = random.Random(0)
    Category.objects.bulk_create(
        Category(name=f"Category {n}", slug=f"category-{n}") for n in range(1, CATEGORIES + 1)
    )
    Tag.objects.bulk_create(Tag(name=f"tag {n}") for n in range(TAGS))
    rows = [_row(rng, n) for n in range(PRODUCTS)]
    for model in (Product, Draft):
        model.objects.bulk_create(model(**row) for row in rows)
    link = Product.tags.through
    link.objects.bulk_create(
        link(product_id=product, tag_id=tag)
        for product in range(1, PRODUCTS + 1)
        for tag in rng.sample(range(1, TAGS + 1), 3)
    )


def _row(rng, n):
    return {
        "category_id": n % CATEGORIES + 1,
        "name": " ".join(rng.sample(WORDS, 3)).title(),
        "sku": f"SKU-{n:06}",
        "description": " ".join(rng.choices(WORDS, k=20)),
        "price": Decimal(rng.randrange(100, 50_000)) / 100,
        "stock": rng.randrange(200),
        "active": rng.random() < 0.9,
        "created": datetime(2024, 1, 1, tzinfo=UTC) + timedelta(minutes=rng.randrange(500_000)),
    }
