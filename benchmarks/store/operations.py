"""The measured code, written as an application would write it. `n` picks the parameters of one call."""

import itertools
import multiprocessing
import random
from datetime import timedelta
from decimal import Decimal
from functools import partial

from django.db import connection
from django.db.models import (
    Avg,
    Case,
    Count,
    Exists,
    F,
    Max,
    OuterRef,
    Prefetch,
    Q,
    Subquery,
    Sum,
    Value,
    When,
)
from django.template import engines

from benchmarks.statements import writing
from benchmarks.store.content import CATEGORIES, CUSTOMERS, ORDERS, PRODUCTS, START
from benchmarks.store.models import Category, Draft, Order, Product, Review, Tag

CARD = (
    '<li><a href="/product/{{ product.pk }}/">{{ product.name }}</a> in {{ product.category.name }}: '
    "{{ product.price|floatformat:2 }}{% if not product.stock %}, sold out{% endif %}</li>"
)
CARDS = 150
CALLS_PER_WRITE = 20
WRITERS = 16
WRITES_EACH = 25


def summarize(category):
    products = in_category(category)
    return {
        "value": sum(product.price * product.stock for product in products),
        "names": [f"{product.name} ({product.category.name})" for product in products],
    }


def in_category(category):
    return Product.objects.filter(category_id=category).select_related("category").order_by("id")[:100]


def latest_orders(customer):
    return list(Order.objects.filter(customer_id=customer).order_by("-id")[:10])


def advance_orders(first):
    keys = (key % ORDERS + 1 for key in range(first, first + WRITES_EACH))
    return sum(Order.objects.filter(pk=key).update(step=F("step") + 1) for key in keys)


def zipf_keys(count):
    rng = random.Random(0)
    weights = list(itertools.accumulate(1 / rank for rank in range(1, count + 1)))
    return rng.choices(rng.sample(range(1, count + 1), count), cum_weights=weights, k=3000)


class Operations:
    """A method `prepare_x` runs once before the calls of `x`."""

    def __init__(self, contender):
        self.contender = contender

    # Simple queries

    def get(self, n):
        return Product.objects.get(pk=n * 37 % PRODUCTS + 1)

    def cheapest(self, n, model=Product):
        matches = model.objects.filter(category_id=n % CATEGORIES + 1, active=True, stock__gte=n % 97)
        return list(matches.order_by("price", "id")[:20])

    def with_category(self, n):
        return list(in_category(n % CATEGORIES + 1))

    def thousand(self, n):
        return list(Product.objects.filter(id__gt=n * 7 % 4000).order_by("id")[:1000])

    def price_list(self, n):
        products = Product.objects.filter(category_id=n % CATEGORIES + 1)
        return list(products.order_by("id").values_list("id", "name", "price")[:100])

    def count(self, n):
        return Product.objects.filter(category_id=n % CATEGORIES + 1, active=True).count()

    def report(self, n):
        return list(
            Product.objects.filter(stock__gte=n)
            .values("category__name")
            .annotate(products=Count("id"), units=Sum("stock"), mean=Avg("price"), newest=Max("created"))
            .order_by("category__name")
        )

    def with_tags(self, n):
        products = Product.objects.filter(category_id=n % CATEGORIES + 1).order_by("id")
        return list(products.prefetch_related("tags")[:20])

    # Everyday queries

    def product_of_review(self, n):
        return Review(product_id=n + 1).product

    def prepare_reviews_of_product(self):
        self.products = list(Product.objects.order_by("id")[:100])

    def reviews_of_product(self, n):
        return list(self.products[n].reviews.all())

    prepare_tags_of_product = prepare_reviews_of_product

    def tags_of_product(self, n):
        return list(self.products[n].tags.order_by("name"))

    def chosen(self, n):
        return list(Product.objects.filter(pk__in=[n + 1, n + 8, n + 30, n + 200, n + 900]).order_by("id"))

    def either(self, n):
        products = Product.objects.filter(Q(category_id=n + 1) | Q(name__icontains="oak"))
        return list(products.exclude(stock=0).order_by("id")[:10])

    def in_range(self, n):
        prices, days = (Decimal(n), Decimal(n + 50)), (START, START + timedelta(days=100 + n))
        return list(Product.objects.filter(price__range=prices, created__range=days).order_by("id")[:10])

    def praised(self, n):
        praise = Review.objects.filter(product=OuterRef("pk"), rating=5)
        return list(Product.objects.filter(Exists(praise), category_id=n + 1).order_by("id")[:10])

    def with_last_rating(self, n):
        ratings = Review.objects.filter(product=OuterRef("pk")).order_by("-id").values("rating")
        products = Product.objects.filter(category_id=n + 1).annotate(last_rating=Subquery(ratings[:1]))
        return list(products.order_by("id")[:10])

    def with_availability(self, n):
        availability = Case(
            When(stock=0, then=Value("sold out")),
            When(stock__lt=50, then=Value("few left")),
            default=Value("in stock"),
        )
        products = Product.objects.filter(category_id=n + 1).annotate(availability=availability)
        return list(products.order_by("id")[:10])

    def best_reviews(self, n):
        return list(Review.custom.public().filter(product__category_id=n + 1).best_first()[:10])

    def with_reviews(self, n):
        approved = Prefetch("reviews", Review.objects.filter(approved=True), to_attr="approved_reviews")
        return list(Product.objects.filter(category_id=n + 1).order_by("id").prefetch_related(approved)[:10])

    def by_key(self, n):
        return Product.objects.in_bulk([n + 1, n + 8, n + 30, n + 200, n + 900])

    def newest(self, n):
        return Product.objects.filter(category_id=n + 1).order_by("-created", "id").first()

    def is_reviewed(self, n):
        return Review.objects.filter(product_id=n + 1, rating__gte=4).exists()

    def rating(self, n):
        return Review.objects.filter(product_id=n + 1).aggregate(mean=Avg("rating"), count=Count("id"))

    def tag(self, n):
        return Tag.objects.get_or_create(name=f"tag {n}")

    # Functions and fragments

    def prepare_summary(self):
        self.summarize = self.contender.cache_function(summarize, reads=[Product, Category])

    def summary(self, n):
        return self.summarize(n % CATEGORIES + 1)

    def _tagged(self, name, body):
        return self.contender.tag.replace("NAME", name).replace("BODY", body)

    def prepare_fragment(self):
        body = f"<ul>{{% for product in products %}}{CARD}{{% endfor %}}</ul>"
        self.template = engines["django"].from_string(self._tagged("products", body))
        self.render = self.contender.cache_fragment(self._render, reads=[Product, Category])

    def fragment(self, n):
        return self.render(n % CATEGORIES + 1)

    def _render(self, category):
        return self.template.render({"subject": category, "products": partial(in_category, category)})

    def prepare_cards(self):
        # l2cache compares the whole instance. Django's tag takes it as text, which holds the primary key.
        card = f"{{% with subject=product %}}{self._tagged('card', CARD)}{{% endwith %}}"
        source = f"{{% for product in category.products.all %}}{card}{{% endfor %}}"
        self.template = engines["django"].from_string(source)

    def cards(self, n):
        """Each product leads, through its category, to all the others."""
        products = Product.objects.filter(pk__lte=CARDS * CATEGORIES).order_by("id")
        category = Category.objects.prefetch_related(Prefetch("products", products)).get(pk=n + 1)
        return self.template.render({"category": category})

    # Where a cache can only cost

    def get_draft(self, n):
        return Draft.objects.get(pk=n * 37 % PRODUCTS + 1)

    def cheapest_drafts(self, n):
        return self.cheapest(n, Draft)

    def update(self, n):
        return self.contender.update(Product.objects.filter(pk=n * 37 % PRODUCTS + 1), stock=n % 200)

    def prepare_save(self):
        self.product = self.get(0)

    def save(self, n):
        self.product.stock = n % 200
        self.product.save()

    def new_sql(self, n):
        return Product.objects.annotate(**{f"units_{n}": F("stock")}).get(pk=n * 37 % PRODUCTS + 1)

    prepare_churn = prepare_save

    def churn(self, n):
        self.save(n)
        return list(in_category(self.product.category_id)[:20])

    def update_all_orders(self, n):
        return Order.objects.filter(pk__lte=ORDERS).update(step=n)

    def prepare_write_together(self):
        connection.close()  # Each process opens its own.
        self.writers = multiprocessing.get_context("fork").Pool(WRITERS)

    def write_together(self, n):
        firsts = [(n * WRITERS + writer) * WRITES_EACH for writer in range(WRITERS)]
        return self.writers.map(advance_orders, firsts, chunksize=1)

    def prepare_update_no_wait(self):
        with connection.cursor() as cursor:
            cursor.execute("SET synchronous_commit = off")

    update_no_wait = update

    # Mixed loads. Each starts as a long-running process would: having seen all that is asked for.

    def prepare_skewed(self):
        self.keys = zipf_keys(PRODUCTS)
        for key in set(self.keys):
            Product.objects.get(pk=key)

    def skewed(self, n):
        product = Product.objects.get(pk=self.keys[n % len(self.keys)])
        if n % CALLS_PER_WRITE == 0:
            product.stock += 1
            with writing():
                product.save()
        return product

    def prepare_orders(self):
        self.keys = zipf_keys(CUSTOMERS)
        for key in set(self.keys):
            latest_orders(key)

    def orders(self, n):
        customer = self.keys[n % len(self.keys)]
        orders = latest_orders(customer)
        if n % (2 * CALLS_PER_WRITE) == 0:
            Order.objects.create(customer_id=customer, total=n % 500)
        elif n % CALLS_PER_WRITE == 0:
            orders[0].step += 1
            with writing():
                orders[0].save()
        return orders
