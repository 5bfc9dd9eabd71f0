"""The measured code, written as an application would write it. `n` picks the parameters of one call."""

import itertools
import random

from django.db.models import Avg, Count, F, Max, Sum
from django.template import engines

from benchmarks.store.models import Category, Draft, Product
from benchmarks.store.rows import CATEGORIES, PRODUCTS

FRAGMENT_BODY = (
    "<ul>{% for product in products %}"
    '<li><a href="/product/{{ product.pk }}/">{{ product.name }}</a> in {{ product.category.name }}: '
    "{{ product.price|floatformat:2 }}{% if not product.stock %}, sold out{% endif %}</li>"
    "{% endfor %}</ul>"
)
CALLS_PER_SAVE = 20


def summarize(category):
    products = in_category(category)
    return {
        "value": sum(product.price * product.stock for product in products),
        "names": [f"{product.name} ({product.category.name})" for product in products],
    }


def in_category(category):
    return Product.objects.filter(category_id=category).select_related("category").order_by("id")[:100]


class Operations:
    def __init__(self, contender):
        self.contender = contender
        self.summarize = self.template = self.render = self.product = None
        self.skewed_keys = []

    def prepare(self, workload):
        if workload.operation == "summary":
            self.summarize = self.contender.cache_function(summarize, reads=[Product, Category])
        elif workload.operation == "fragment":
            source = self.contender.fragment.replace("BODY", FRAGMENT_BODY)
            self.template = engines["django"].from_string(source)
            self.render = self.contender.cache_fragment(self._render, reads=[Product, Category])
        elif workload.operation in ("save", "churn"):
            self.product = self.get(0)
        elif workload.operation == "mixed":
            self._prepare_mixed()

    def _prepare_mixed(self):
        rng = random.Random(0)
        keys = rng.sample(range(1, PRODUCTS + 1), PRODUCTS)
        zipf = list(itertools.accumulate(1 / rank for rank in range(1, PRODUCTS + 1)))
        self.skewed_keys = rng.choices(keys, cum_weights=zipf, k=10_000)
        if self.contender.caches_queries:
            # Start as a long-running process would: having seen every row that is asked for.
            for key in set(self.skewed_keys):
                Product.objects.get(pk=key)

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

    def summary(self, n):
        return self.summarize(n % CATEGORIES + 1)

    def fragment(self, n):
        return self.render(n % CATEGORIES + 1)

    def _render(self, category):
        return self.template.render({"category": category, "products": lambda: in_category(category)})

    def get_draft(self, n):
        return Draft.objects.get(pk=n * 37 % PRODUCTS + 1)

    def cheapest_drafts(self, n):
        return self.cheapest(n, Draft)

    def update(self, n):
        return self.contender.update(Product.objects.filter(pk=n * 37 % PRODUCTS + 1), stock=n % 200)

    def save(self, n):
        self.product.stock = n % 200
        self.product.save()

    def new_sql(self, n):
        return Product.objects.annotate(**{f"units_{n}": F("stock")}).get(pk=n * 37 % PRODUCTS + 1)

    def churn(self, n):
        self.save(n)
        return list(in_category(self.product.category_id)[:20])

    def mixed(self, n):
        product = Product.objects.get(pk=self.skewed_keys[n % len(self.skewed_keys)])
        if n % CALLS_PER_SAVE == 0:
            product.stock += 1
            product.save()
        return product
