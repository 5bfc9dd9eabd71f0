"""A project with neither the admin nor auth, which uses the test helpers under both runners."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

FILES = {
    "settings.py": """
from pathlib import Path
BASE_DIR = Path(__file__).parent
SECRET_KEY = "test"
INSTALLED_APPS = ["django_l2cache", "shop"]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": BASE_DIR / "db.sqlite3"}}
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
L2CACHE = {"NAMESPACES": {"all": {"MODELS": ["*"]}}}
""",
    "shop/__init__.py": "",
    "shop/models.py": "from django.db import models\nclass Item(models.Model): pass",
    "test_unittest.py": """
import sys
from django.test import TestCase, TransactionTestCase
from django_l2cache import stats
from django_l2cache.testing import CleanCacheMixin, assert_cache
from shop.models import Item

class Twice(CleanCacheMixin):
    def test_one(self):
        self.assertEqual((stats()["all"].requests, stats()["all"].size), (0, 0))
        with assert_cache(hits=1, misses=1):
            self.assertEqual([Item.objects.count(), Item.objects.count()], [0, 0])
        self.assertNotIn("django.contrib.admin", sys.modules)
    test_two = test_one

class InTransaction(Twice, TestCase): pass
class Committing(Twice, TransactionTestCase): pass
""",
    "conftest.py": 'pytest_plugins = ["django_l2cache.testing"]',
    "plain.py": """
import pytest
from django_l2cache import stats
from django_l2cache.testing import assert_cache
from shop.models import Item

@pytest.mark.parametrize("turn", range(2))
def test_plain(transactional_db, turn):
    assert (stats()["all"].requests, stats()["all"].size) == (0, 0)
    with assert_cache(hits=1, misses=1):
        assert Item.objects.count() == Item.objects.count() == 0
""",
    "traffic.py": """
import django
from django.core.management import call_command
from django.test.utils import CaptureQueriesContext
django.setup()
call_command("migrate", run_syncdb=True, verbosity=0)
from shop.models import Item
with CaptureQueriesContext(django.db.connection) as queries:
    assert {Item.objects.count() for _ in range(30)} == {0}
print(len(queries))
""",
    "commands.py": """
import django
from django.core.management import call_command
django.setup()
call_command("migrate", run_syncdb=True, verbosity=0)
call_command("makemigrations", "django_l2cache", check=True)
call_command("dumpdata")
call_command("dumpdata", all=True)
call_command("l2cache", "clear")
print(django.db.connection.introspection.table_names())
""",
}


@pytest.fixture
def python(tmp_path):
    (tmp_path / "shop").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    checkout = str(Path(__file__).parents[2])
    environment = {**os.environ, "DJANGO_SETTINGS_MODULE": "settings", "PYTHONPATH": checkout}

    def run(*arguments):
        command = [sys.executable, *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def test_the_app_has_no_table_and_no_command_looks_for_one(python):
    output = python("commands.py")
    assert "No changes detected" in output
    assert "[][]cleared: all\n['django_migrations', 'shop_item']" in output.replace("[]\n", "[]")


def test_a_newcomer_goes_from_no_setting_to_hits(python, tmp_path):
    settings = tmp_path / "settings.py"
    settings.write_text(FILES["settings.py"].partition("L2CACHE")[0])
    assert "l2cache advise" in python("-m", "django", "check")
    assert "No reads have been counted" in python("-m", "django", "l2cache", "advise")
    assert not (tmp_path / ".l2cache").exists()
    assert python("traffic.py") == "30\n"
    block = python("-m", "django", "l2cache", "advise", "--skip-checks").rpartition("\n\n")[2]
    assert block.startswith("L2CACHE = {")
    settings.write_text(settings.read_text() + block)
    assert python("traffic.py") == "1\n"


def test_djangos_runner(python):
    assert "Ran 4 tests" in python("-m", "django", "test")


def test_pytest(python):
    assert "6 passed" in python("-m", "pytest", "-q", "-W", "error", "plain.py", "test_unittest.py")
