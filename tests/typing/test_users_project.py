"""mypy with the plugin of django-stubs, on a project whose models know nothing of the cache."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

# Not require(): only the environment that lints has these.
pytest.importorskip("mypy", reason="needs the extra 'lint'")
pytest.importorskip("mypy_django_plugin", reason="needs the extra 'lint'")

pytestmark = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

PACKAGE = Path(__file__).parents[2] / "django_l2cache"
FILES = {
    "mypy.ini": """
[mypy]
strict = True
plugins = mypy_django_plugin.main
[mypy.plugins.django-stubs]
django_settings_module = settings
""",
    "settings.py": """
SECRET_KEY = "test"
INSTALLED_APPS = ["django_l2cache", "shop"]
L2CACHE = {"NAMESPACES": {"catalog": {"MODELS": ["shop"]}}}
""",
    "shop/__init__.py": "",
    "shop/models.py": """
from typing import Self
from django.db import models

class Category(models.Model):
    name = models.TextField()

class ProductQuerySet(models.QuerySet["Product"]):
    def cheap(self) -> Self:
        return self.filter(price__lt=10)

class Product(models.Model):
    price = models.IntegerField()
    category = models.ForeignKey(Category, models.CASCADE, related_name="products")
    objects = ProductQuerySet.as_manager()
""",
    "shop/views.py": """
from datetime import timedelta
from typing import assert_type
from django_l2cache import bypass, cache, cached, explain, flush_cache, invalidate, nocache, request_scope
from .models import Category, Product

category = assert_type(nocache(Category.objects).get(pk=1), Category)
assert_type(nocache(category.products).first(), Product | None)
assert_type(nocache(Product.objects.all()).cheap().get(), Product)
assert_type(list(cache(Category.objects.values_list("name", flat=True), timeout=60)), list[str])
assert_type(cache(Product.objects, timedelta(minutes=1)).count(), int)
assert_type(list(flush_cache(Category.objects.filter(name="Tea"))), list[Category])
explain(category.products)
invalidate(Product, "shop.Category")

@bypass
def fresh(pk: int) -> Product:
    with request_scope(), bypass():
        return Product.objects.get(pk=pk)

@cached("catalog")
def price(pk: int) -> int:
    return fresh(pk).price

assert_type(fresh(1), Product)
assert_type(price(1), int)

nocache(Category)  # wrong
cache(Category.objects, timeout="5m")  # wrong
nocache(Category.objects).filter(nmae="Tea")  # wrong
fresh("1")  # wrong
""",
}


def test_querysets_keep_their_types_and_only_mistakes_are_reported(tmp_path):
    project, installed = tmp_path / "project", tmp_path / "installed"
    (project / "shop").mkdir(parents=True)
    for name, text in FILES.items():
        (project / name).write_text(text)
    installed.mkdir()
    (installed / PACKAGE.name).symlink_to(PACKAGE)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "shop"],
        cwd=project,
        env={**os.environ, "PYTHONPATH": str(installed), "DJANGO_SETTINGS_MODULE": "settings"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    lines = FILES["shop/views.py"].splitlines()
    wrong = {f"shop/views.py:{number}" for number, line in enumerate(lines, 1) if line.endswith("# wrong")}
    assert set(re.findall(r"^(\S+:\d+): error", done.stdout, re.MULTILINE)) == wrong, (
        done.stdout + done.stderr
    )
