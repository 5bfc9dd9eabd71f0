"""Generates the shop's rows. The seed is fixed, so every run gives the same shop."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from random import Random

from demo_project.catalog.models import Brand, Category, Product
from demo_project.orders.models import Customer, Order, OrderLine
from demo_project.reviews.models import Review

GOODS = {
    "Kitchen": ["serving tray", "salad bowl", "pepper mill", "bread bin", "spice rack"],
    "Garden": ["planter", "bird feeder", "potting bench", "trellis", "lantern"],
    "Office": ["desk tidy", "monitor stand", "letter tray", "bookend", "pen pot"],
    "Lighting": ["desk lamp", "floor lamp", "wall light", "pendant", "candle holder"],
    "Bathroom": ["soap dish", "towel rail", "mirror", "laundry bin", "bath rack"],
    "Furniture": ["side table", "stool", "bookcase", "bench", "coat stand"],
    "Storage": ["crate", "shoe rack", "wall shelf", "trunk", "key box"],
    "Decor": ["vase", "picture frame", "wall clock", "mobile", "doorstop"],
}
STYLES = ["Classic", "Compact", "Everyday", "Heritage", "Low", "Nordic", "Round", "Slim", "Tall", "Wide"]
MATERIALS = ["oak", "walnut", "bamboo", "steel", "copper", "brass", "ash", "birch"]
BRANDS = ["Fieldwork", "Harbour Goods", "Kiln & Lathe", "Northlight", "Plainware", "Slow House"]
CITIES = ["Amsterdam", "Berlin", "Dublin", "Lisbon", "Madrid", "Milan", "Paris", "Vienna"]
VERDICTS = {
    1: ["Broke within a week.", "Nothing like the description."],
    2: ["Smaller than it looks.", "The finish marks easily."],
    3: ["Does the job.", "Fine for the price."],
    4: ["Well made, slow to arrive.", "Solid, and easy to clean."],
    5: ["Liked it so much that I bought another.", "In use every day, and still like new."],
}
OPENING_DAY = datetime(2024, 1, 1, tzinfo=UTC)


def generate(product_count):
    random = Random(0)
    products = generate_catalog(random, product_count)
    generate_reviews(random, products)
    generate_orders(random, products)


def some_moment(random):
    return OPENING_DAY + timedelta(minutes=random.randrange(365 * 24 * 60))


def generate_catalog(random, product_count):
    categories = Category.objects.bulk_create(
        Category(name=name, slug=name.lower(), hue=20 + 45 * position) for position, name in enumerate(GOODS)
    )
    brands = Brand.objects.bulk_create(Brand(name=name) for name in BRANDS)
    products = []
    for number in range(product_count):
        category = categories[number % len(categories)]
        kind, material = random.choice(GOODS[category.name]), random.choice(MATERIALS)
        products.append(
            Product(
                category=category,
                brand=random.choice(brands),
                name=f"{random.choice(STYLES)} {material} {kind}",
                sku=f"{category.name[:3].upper()}-{number + 1:05}",
                description=f"A {kind} in solid {material}, made in small batches and built to be repaired.",
                price=random.randint(6, 180) + Decimal("0.90"),
                details={"material": material, "weight": f"{random.randint(2, 60) / 10} kg"},
                added=some_moment(random),
            )
        )
    return Product.objects.bulk_create(products)


def generate_reviews(random, products):
    Review.objects.bulk_create(
        Review(
            product=product, rating=stars, text=random.choice(VERDICTS[stars]), written=some_moment(random)
        )
        for product in products
        for stars in random.choices(list(VERDICTS), weights=[1, 2, 4, 7, 5], k=random.randint(1, 6))
    )


def generate_orders(random, products):
    customers = Customer.objects.bulk_create(
        Customer(email=f"customer{number}@example.com", city=random.choice(CITIES))
        for number in range(1 + len(products) // 10)
    )
    orders = Order.objects.bulk_create(
        Order(
            customer=random.choice(customers),
            status=random.choice(Order.Status.values),
            placed=some_moment(random),
        )
        for _ in range(len(products) // 2)
    )
    OrderLine.objects.bulk_create(
        OrderLine(order=order, product=product, price=product.price, quantity=random.randint(1, 3))
        for order in orders
        for product in random.choices(products, k=random.randint(1, 3))
    )
