import random
from decimal import Decimal

from django.contrib.auth.models import User
from oscar.apps.basket.models import Basket
from oscar.apps.catalogue.categories import create_from_breadcrumbs
from oscar.apps.catalogue.models import Product, ProductClass
from oscar.apps.offer.models import Benefit, Condition, ConditionalOffer, Range
from oscar.apps.partner.models import Partner
from oscar.apps.partner.strategy import Default

from benchmarks.shop.operations import Operations
from benchmarks.web import picture, words

DEPARTMENTS = ["Kitchen", "Garden", "Books"]
SHELVES = ["New", "Classic", "Gifts"]
ATTRIBUTES = {"material": "text", "origin": "text", "weight": "integer", "washable": "boolean"}


def create(size=120):
    rng = random.Random(0)
    users = [User.objects.create(username=f"customer{n}", email=f"{n}@example.com") for n in range(3)]
    categories = [create_from_breadcrumbs(f"{top} > {shelf}") for top in DEPARTMENTS for shelf in SHELVES]
    classes = [ProductClass.objects.create(name=name) for name in DEPARTMENTS]
    for each in classes:
        for code, kind in ATTRIBUTES.items():
            each.attributes.create(name=code.title(), code=code, type=kind)
    partner = Partner.objects.create(name="Warehouse")
    products = [_product(rng, n, classes, categories, partner) for n in range(size)]
    for product in products:
        for user in users[: product.pk % 4]:
            review = {"score": rng.randint(1, 5), "title": words(rng, 3), "body": words(rng, 30)}
            product.reviews.create(user=user, status=product.reviews.model.APPROVED, **review)
        product.recommended_products.set(rng.sample(products, 2))

    kitchen = Range.objects.create(name="Kitchen")
    kitchen.included_categories.add(categories[0].get_parent())
    _offer("A tenth off two kitchen things", kitchen, count=2, percent=10)
    _offer("5% off three", Range.objects.create(name="All", includes_all_products=True), count=3, percent=5)
    for n, user in enumerate(users):
        basket = Basket.objects.create(owner=user)
        basket.strategy = Default()
        for product in products[n : n + 4]:
            basket.add_product(product, rng.randint(1, 2))
    Operations(None).make_thumbnails()


def _product(rng, n, classes, categories, partner):
    shelf = n % len(categories)
    product = Product(
        product_class=classes[shelf // len(SHELVES)], title=words(rng, 3), upc=n, description=words(rng, 80)
    )
    product.attr.update(
        {
            "material": words(rng, 1),
            "origin": words(rng, 2),
            "weight": rng.randrange(900),
            "washable": n % 2 == 0,
        }
    )
    product.save()
    product.categories.add(categories[shelf])
    price = Decimal(rng.randrange(300, 9000)) / 100
    product.stockrecords.create(partner=partner, partner_sku=n, price=price, num_in_stock=rng.randint(20, 90))
    for place in range(2):
        product.images.create(original=picture(rng, f"{n}-{place}"), display_order=place)
    return product


def _offer(name, products, count, percent):
    ConditionalOffer.objects.create(
        name=name,
        condition=Condition.objects.create(range=products, type=Condition.COUNT, value=count),
        benefit=Benefit.objects.create(range=products, type=Benefit.PERCENTAGE, value=percent),
    )
