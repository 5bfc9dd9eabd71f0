from collections import defaultdict
from statistics import mean, median

from django.core.management import BaseCommand, CommandError
from django.db import connection, transaction

import django_l2cache
from demo_project.catalog.models import Product
from demo_project.storefront.meter import measure

ROUNDS = 50


def story(pk):
    """Take one product through the tour, pausing with a caption wherever its price is to be read."""
    with django_l2cache.bypass():
        product = Product.objects.get(pk=pk)
        yield "Without the cache"
    yield "Miss: the first read"
    yield "Hit: the same read again"

    list_price = product.price
    try:
        product.price += 10
        product.save()
        yield "Write: the price goes up by 10"
        yield "Hit: the new price"

        with transaction.atomic():
            product.price = 1
            product.save()
            yield "In a transaction that sets it to 1"
            transaction.set_rollback(True)
        yield "Rollback: nothing was flushed"
    finally:
        product.price = list_price
        product.save()


class Command(BaseCommand):
    help = "Measure a miss, a hit, a write and a rollback."

    def handle(self, **options):
        pks = list(Product.objects.order_by("pk").values_list("pk", flat=True)[:ROUNDS])
        if not pks:
            raise CommandError("The shop is empty. Run seed_shop first.")
        # With Redis, entries outlive the process, and the first read would be no miss.
        django_l2cache.clear("catalog")
        prices, reads = {}, defaultdict(list)
        for pk in pks:
            for caption in story(pk):
                with measure() as read:
                    product = Product.objects.get(pk=pk)
                prices.setdefault(caption, product.price)
                reads[caption].append(read)

        self.stdout.write(f"\nProduct.objects.get(pk=...) on {connection.display_name}\n\n")
        self.stdout.write(f"  {'':36}{'price':>8}{'queries':>9}{'time':>10}")
        for caption, measured in reads.items():
            queries = mean(read.queries for read in measured)
            microseconds = 1000 * median(read.milliseconds for read in measured)
            self.stdout.write(f"  {caption:36}{prices[caption]:>8}{queries:>9g}{microseconds:>7.0f} us")
        self.stdout.write(
            f"\nPrices are the first product's; times are medians over {len(pks)} products.\n\n"
        )
