from random import Random

from django.core.management import BaseCommand, CommandError

from demo_project.catalog.models import Category, Product
from demo_project.storefront.sample_data import MATERIALS, VERDICTS
from demo_project.visitor import Visitor


class Command(BaseCommand):
    help = "Visit a running shop as customers would, so that the cache's admin has traffic to show."

    def add_arguments(self, parser):
        parser.add_argument("url", help="for example http://127.0.0.1:8000")
        parser.add_argument("--requests", type=int, default=300, help="how many pages (default 300)")

    def handle(self, *, url, requests, **options):
        products = [product.get_absolute_url() for product in Product.objects.order_by("pk")[:12]]
        if not products:
            raise CommandError("The shop is empty. Run seed_shop first.")
        pages = [
            *["/", "/all/", "/orders/"] * 3,
            *products,
            *(category.get_absolute_url() for category in Category.objects.all()),
            *(f"/search/?q={material}" for material in MATERIALS[:3]),
        ]
        visitor, random = Visitor(url), Random(0)
        try:
            visitor.open(products[0])
            for number in range(requests):
                if number % 150 == 10:
                    visitor.open(random.choice(products), {"rating": 5, "text": random.choice(VERDICTS[5])})
                elif number % 40 == 20:
                    visitor.open(random.choice(products) + "buy/", {})
                else:
                    visitor.open(random.choice(pages))
        except (OSError, ValueError) as error:
            raise CommandError(f"Could not browse {url}: {error}") from error
