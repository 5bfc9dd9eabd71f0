import os
import secrets

from django.contrib.auth.models import User
from django.core.management import BaseCommand, CommandError
from django.db import transaction

from demo_project.catalog.models import Product
from demo_project.storefront import sample_data


def reset_admin_password():
    password = os.environ.get("DEMO_ADMIN_PASSWORD") or secrets.token_urlsafe(12)
    admin, _ = User.objects.get_or_create(username="admin", defaults={"is_staff": True, "is_superuser": True})
    admin.set_password(password)
    admin.save()
    return password


class Command(BaseCommand):
    help = "Fill an empty shop with generated rows, and give the user 'admin' a new password."

    def add_arguments(self, parser):
        parser.add_argument("--products", type=int, default=2000, help="how many products (default 2000)")

    @transaction.atomic
    def handle(self, *, products, verbosity, **options):
        if products < 1:
            raise CommandError("--products must be 1 or more.")
        if not Product.objects.exists():
            sample_data.generate(products)
        password = reset_admin_password()
        if verbosity:
            self.stdout.write(f"The shop has {Product.objects.count()} products.")
            self.stdout.write(f"Admin login: admin / {password}")
