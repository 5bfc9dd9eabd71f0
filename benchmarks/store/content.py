import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from benchmarks.store.models import Category, Customer, Draft, Order, Product, Review, Tag

PRODUCTS = 5000
CATEGORIES = 20
TAGS = 40
REVIEWED = 1000  # The first products have four reviews each.
CUSTOMERS = 1000
ORDERS = 10_000
START = datetime(2024, 1, 1, tzinfo=UTC)
WORDS = ["oak", "steel", "linen", "copper", "lamp", "kettle", "chair", "basket", "small", "folding"]


def create():
    """Fill the tables with the same rows on every run."""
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
    Review.objects.bulk_create(
        Review(
            product_id=n % REVIEWED + 1,
            rating=rng.randint(1, 5),
            text=" ".join(rng.choices(WORDS, k=20)),
            approved=rng.random() < 0.9,
        )
        for n in range(REVIEWED * 4)
    )
    Customer.objects.bulk_create(Customer(name=f"Customer {n}") for n in range(CUSTOMERS))
    Order.objects.bulk_create(
        Order(customer_id=n % CUSTOMERS + 1, total=rng.randrange(5, 500)) for n in range(ORDERS)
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
        "created": START + timedelta(minutes=rng.randrange(500_000)),
    }
