"""Requests to the Oscar shop, with its own templates, and changes through its own classes."""

from django.contrib.auth.models import User
from django.test import Client
from oscar.apps.basket.models import Basket
from oscar.apps.catalogue.models import Product
from oscar.apps.checkout.calculators import OrderTotalCalculator
from oscar.apps.offer.applicator import Applicator
from oscar.apps.offer.models import ConditionalOffer
from oscar.apps.order.utils import OrderCreator
from oscar.apps.partner.models import StockRecord
from oscar.apps.partner.strategy import Default
from oscar.apps.shipping.methods import Free

from benchmarks.web import comparable, fetch

VIEWED = 8  # Only these products are ever shown, apart from those that they recommend.


class Operations:
    def __init__(self, contender):
        pass

    def prepare_product(self):
        self.urls = [product.get_absolute_url() for product in Product.objects.order_by("pk")[:VIEWED]]

    def product(self, n):
        """For a visitor who has not signed in."""
        return comparable(fetch(self.urls[n]))

    def prepare_basket(self):
        self.cookies = []
        for user in User.objects.order_by("pk"):
            client = Client()
            client.force_login(user)
            self.cookies.append(f"sessionid={client.session.session_key}")

    def basket(self, n):
        """For a customer who has signed in, with four lines and two offers."""
        return comparable(fetch("/basket/", self.cookies[n]))

    def make_thumbnails(self):
        self.prepare_product()
        self.prepare_basket()
        for n in range(VIEWED):
            self.product(n)
            self.basket(n % len(self.cookies))

    def change_price(self):
        record = StockRecord.objects.get(product_id=2)
        record.price += 1
        record.save()

    def add_to_basket(self):
        _basket_of("customer1").add_product(Product.objects.get(pk=1))

    def order(self):
        basket = _basket_of("customer0")
        Applicator().apply(basket, basket.owner)
        charge = Free().calculate(basket)
        total = OrderTotalCalculator().calculate(basket, charge)
        OrderCreator().place_order(basket, total, Free(), charge, basket.owner)
        basket.submit()

    def end_offer(self):
        ConditionalOffer.objects.order_by("pk").first().suspend()


def _basket_of(username):
    basket = Basket.open.get(owner__username=username)
    basket.strategy = Default()
    return basket
