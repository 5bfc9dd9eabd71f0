"""The README and the manual: their examples run in a new project, and their links and lists are right."""

import dataclasses
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from django.core.management import call_command

import django_l2cache
from django_l2cache.conf.options import Config, NamespaceOptions

CHECKOUT = Path(__file__).resolve().parent.parent
README, DOCS = CHECKOUT / "README.md", CHECKOUT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
IS_SETTINGS = re.compile(r"^(L2CACHE|INSTALLED_APPS|DEBUG_TOOLBAR_PANELS)\b", re.MULTILINE)

MODELS = {
    "shop": """
class Category(models.Model):
    name = models.TextField()

class Product(models.Model):
    category = models.ForeignKey(Category, models.CASCADE, related_name="products")
    name = models.TextField()
    price = models.IntegerField()
""",
    "reviews": """
class Review(models.Model):
    product = models.ForeignKey("shop.Product", models.CASCADE)
""",
}
FILL = "Category.objects.create(pk=1).products.create(pk=1, name='Kettle', price=30)"
# twice() prints what an action gives and how many queries it makes, the first time and the second.
PRELUDE = """
from django.db import connection
from django.template import Context, Template
from django.test import RequestFactory
from django.test.utils import CaptureQueriesContext
from django_l2cache.testing import reset
from shop.models import Category, Product

category = Category.objects.get()
reset()

def twice(action):
    for _ in range(2):
        with CaptureQueriesContext(connection) as queries:
            print(action(), len(queries))
"""


def blocks(page, language):
    return [code for kind, code in FENCE.findall(page.read_text()) if kind == language]


def block(page, containing, language="python"):
    [found] = [code for code in blocks(page, language) if containing in code]
    return found


def examples(language, wanted):
    found = [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(blocks(page, language), 1)
        if wanted(code)
    ]
    assert found
    return found


class Project:
    """What `django-admin startproject` makes, with the README's settings and the examples' models."""

    def __init__(self, directory):
        self.directory = directory

    def write(self, name, text):
        (self.directory / name).parent.mkdir(exist_ok=True)
        with (self.directory / name).open("a") as file:
            file.write(f"\n{text}\n")

    def manage(self, *arguments):
        env = {**os.environ, "PYTHONPATH": str(CHECKOUT), "DJANGO_SETTINGS_MODULE": "mysite.settings"}
        command = [sys.executable, "manage.py", *arguments]
        done = subprocess.run(
            command, cwd=self.directory, env=env, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done.stdout + done.stderr

    def run(self, *code):
        self.write("example.py", "\n".join([PRELUDE, *code]))
        return self.manage("shell", "-v0", "-c", "import example").splitlines()


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("docs"))
    call_command("startproject", "mysite", str(project.directory))
    for app, models in MODELS.items():
        project.write(f"{app}/__init__.py", "")
        project.write(f"{app}/models.py", f"from django.db import models\n{models}")
    project.write("mysite/settings.py", f"INSTALLED_APPS += {list(MODELS)}")
    project.write("mysite/settings.py", block(README, "INSTALLED_APPS"))
    project.manage("migrate", "--run-syncdb")
    project.manage("shell", "-c", FILL)
    return project.directory


@pytest.fixture
def project(prepared, tmp_path):
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*l2cache"))
    return Project(tmp_path)


@pytest.mark.parametrize("code", examples("python", IS_SETTINGS.search))
def test_settings_pass_the_checks(project, code):
    if "INSTALLED_APPS" in code:
        project.write("mysite/settings.py", 'INSTALLED_APPS.remove("django_l2cache")')
    project.write("mysite/settings.py", code)
    assert "no issues" in project.manage("check", "--fail-level=WARNING")


# What makes an example show its effect, and the output, by a text that only this example contains.
KETTLE = "[<Product: Product object (1)>]"
EFFECTS = {
    ".hit_ratio": ("", ["0.5"]),
    "def cheapest": ("twice(lambda: cheapest(category))", [f"{KETTLE} 1", f"{KETTLE} 0"]),
    "def product_names": (
        "twice(lambda: (product_names(category), search(RequestFactory().get('/?q=ket'))))",
        [f"(['Kettle'], {KETTLE}) 2", f"(['Kettle'], {KETTLE}) 0"],
    ),
    "print(explain(": (
        "",
        ["Not cached: it uses rand(), which is not known to be deterministic.", "{'bypass': 1}"],
    ),
    "AdminSite(": ("print(operations.is_registered(Namespace))", ["True"]),
    "L2CacheCollector": (
        "print(any(metric.name.startswith('l2cache') for metric in REGISTRY.collect()))",
        ["True"],
    ),
    "def log_slow_miss": (
        "import django_l2cache.querysets.reads as reads, itertools, time\n"
        "reads.monotonic = itertools.count(time.monotonic()).__next__\n"
        "logging.basicConfig(format='%(message).27s')\n"
        "Product.objects.count()",
        ["A miss took 1.0 s: SELECT C"],
    ),
}
TESTED_APART = ("class SmallValues", "class CatalogTests")


@pytest.mark.parametrize(
    "code",
    examples("python", lambda code: not IS_SETTINGS.search(code) and not any(map(code.count, TESTED_APART))),
)
def test_an_example_does_what_it_says(project, code):
    effects = [effect for text, effect in EFFECTS.items() if text in code]
    assert len(effects) == 1, "Say in EFFECTS what this example should show."
    [(action, output)] = effects
    assert project.run(code, action) == output


@pytest.mark.parametrize("code", examples("django", bool))
def test_a_fragment_is_cached_until_a_write(project, code):
    output = project.run(
        f"template = Template({code!r})",
        "render = lambda: template.render(Context({'category': category})).strip()",
        "twice(render)",
        "Product.objects.update(name='Teapot')",
        "twice(render)",
    )
    assert output == ["<li>Kettle</li> 1", "<li>Kettle</li> 0", "<li>Teapot</li> 1", "<li>Teapot</li> 0"]


def test_the_own_decorator_refuses_large_values(project):
    page = DOCS / "api.md"
    project.write("shop/caches.py", block(page, "class SmallValues"))
    [options] = re.findall(r'`("DECORATORS": .*?)`', page.read_text())
    project.write("mysite/settings.py", f'L2CACHE["NAMESPACES"]["catalog"].update({{{options}}})')
    output = project.run(
        "Product.objects.update(name='x' * 6000)",
        "twice(lambda: len(Product.objects.get().name))",
        "twice(Product.objects.count)",
    )
    assert output == ["6000 1", "6000 1", "1 1", "1 0"]


def test_the_example_test_passes(project):
    project.write("shop/tests.py", block(DOCS / "testing.md", "class CatalogTests"))
    assert "Ran 1 test" in project.manage("test")


def test_the_commands_run(project):
    for line in block(DOCS / "monitoring.md", "l2cache stats", "console").splitlines():
        arguments = shlex.split(re.sub(r"\[.*?\]", "", line).removeprefix("$ manage.py"))
        assert project.manage(*arguments).strip()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCE.sub("", page.read_text()))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in targets]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    broken = [
        (target.name, anchor)
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    assert {target for target, _ in links(README)} >= set(PAGES) - {README}


def test_every_option_and_public_name_is_documented():
    options = [
        field.name.upper() for kind in (Config, NamespaceOptions) for field in dataclasses.fields(kind)
    ]
    for page, names in (("settings.md", options), ("api.md", django_l2cache.__all__)):
        text = (DOCS / page).read_text()
        assert [name for name in names if not re.search(rf"`@?{name}\b", text)] == []


def test_the_page_of_checks_lists_those_in_the_code():
    source = "".join(path.read_text() for path in (CHECKOUT / "django_l2cache").rglob("*.py"))
    listed = re.findall(r"^\| ([EW]\d{3}) ", (DOCS / "checks.md").read_text(), re.MULTILINE)
    assert set(listed) == set(re.findall(r'[".]([EW]0\d\d)"', source))
