"""The README and the manual: their examples run in a new project, and their links and lists are right."""

import importlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import django
import pytest
from django.core.management import BaseCommand, call_command

from django_l2cache.conf import options
from django_l2cache.core.reasons import Reason
from django_l2cache.management.commands.l2cache import Command
from django_l2cache.prometheus import L2CacheCollector
from django_l2cache.utils.patches import TESTED_VERSIONS
from scripts import list_patches

# The examples run in a project of their own, so one combination is enough.
pytestmark = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

CHECKOUT = Path(__file__).resolve().parent.parent
README, DOCS = CHECKOUT / "README.md", CHECKOUT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
IS_SETTINGS = re.compile(r"^(L2CACHE|INSTALLED_APPS|TEMPLATES|DEBUG_TOOLBAR_PANELS)\b", re.MULTILINE)
TUTORIAL = DOCS / "tutorial.md"
SOURCE = CHECKOUT / "django_l2cache"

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
ON_POSTGRESQL = 'DATABASES["default"] = {"ENGINE": "django.db.backends.postgresql", "NAME": "shop"}'
# twice() prints what an action gives and how many queries it makes, the first time and the second.
PRELUDE = """
from django.db import connection
from django.template import engines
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
# Runs manage.py in a fork for each line that it reads, since importing Django is most of a command's time.
LAUNCHER = """
import gc, json, os, runpy, signal, sys
import django.contrib.admin, django.core.management, django.test, django_l2cache

gc.freeze()
for line in sys.stdin:
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    signal.alarm(120)
    directory, *sys.argv[1:] = json.loads(line)
    os.chdir(directory)
    sys.path[0] = directory
    output = os.open("output", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.dup2(output, 1)
    os.dup2(output, 2)
    runpy.run_path("manage.py", run_name="__main__")
    break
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
        if page != TUTORIAL
        for number, code in enumerate(blocks(page, language), 1)
        if wanted(code)
    ]
    assert found
    return found


class Project:
    """What `django-admin startproject` makes, with the README's settings and the examples' models."""

    def __init__(self, directory, launcher):
        self.directory, self.launcher = directory, launcher

    def write(self, name, text):
        (self.directory / name).parent.mkdir(exist_ok=True)
        with (self.directory / name).open("a") as file:
            file.write(f"\n{text}\n")

    def manage(self, *arguments):
        print(json.dumps([str(self.directory), *arguments]), file=self.launcher.stdin, flush=True)
        status = self.launcher.stdout.readline()
        output = (self.directory / "output").read_text()
        assert status == "0\n", output
        assert "Traceback" not in output, output
        return output

    def run(self, *code):
        self.write("example.py", "\n".join([PRELUDE, *code]))
        return self.manage("shell", "-v0", "-c", "import example").splitlines()


@pytest.fixture(scope="module")
def launcher():
    env = {**os.environ, "PYTHONPATH": str(CHECKOUT), "DJANGO_SETTINGS_MODULE": "mysite.settings"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", LAUNCHER], env=env, text=True, **pipes) as process:
        yield process


@pytest.fixture(scope="module")
def prepared(tmp_path_factory, launcher):
    project = Project(tmp_path_factory.mktemp("docs"), launcher)
    call_command("startproject", "mysite", str(project.directory))
    for app, models in MODELS.items():
        project.write(f"{app}/__init__.py", "")
        project.write(f"{app}/models.py", f"from django.db import models\n{models}")
    project.write("mysite/settings.py", f"INSTALLED_APPS += {list(MODELS)}")
    project.write("mysite/settings.py", block(README, "INSTALLED_APPS"))
    project.write("mysite/settings.py", 'TRIAL_RUN = L2CACHE.pop("AUDIT")')
    project.manage("migrate", "--run-syncdb")
    project.manage("shell", "-c", FILL)
    return project.directory


@pytest.fixture
def project(prepared, tmp_path, launcher):
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*l2cache"))
    return Project(tmp_path, launcher)


@pytest.mark.parametrize("code", examples("python", IS_SETTINGS.search))
def test_settings_pass_the_checks(project, code):
    if "INSTALLED_APPS" in code:
        project.write("mysite/settings.py", 'INSTALLED_APPS.remove("django_l2cache")')
    if 'L2CACHE["PAGES"][' in code:  # A recipe adds to the README's settings for pages.
        project.write("mysite/settings.py", block(README, "PageCacheMiddleware"))
    if '"database"' in code:  # The checks do not connect.
        project.write("mysite/settings.py", ON_POSTGRESQL)
    project.write("mysite/settings.py", code)
    assert "no issues" in project.manage("check", "--fail-level=WARNING")


def test_the_trial_run_asks_the_database_and_counts_what_it_compared(project):
    project.write("mysite/settings.py", 'L2CACHE["AUDIT"] = TRIAL_RUN')
    output = project.run(
        "twice(Product.objects.count)", "from django_l2cache import stats", "print(stats()['catalog'].audits)"
    )
    assert output == ["1 1", "1 1", "1"]


# What makes an example show its effect, and the output, by a text that only this example contains.
KETTLE = "[<Product: Product object (1)>]"
EFFECTS = {
    "def cheapest": ("twice(lambda: cheapest(category))", [f"{KETTLE} 1", f"{KETTLE} 0"]),
    "def search": ("twice(lambda: search(RequestFactory().get('/?q=ket')))", [f"{KETTLE} 1", f"{KETTLE} 0"]),
    "def prices": (
        "twice(lambda: prices(RequestFactory().get('/', HTTP_HOST='localhost')).text)\n"
        "from django_l2cache import stats\nprint(stats()['catalog'].size)",
        ['{"Kettle": 30} 1', '{"Kettle": 30} 0', "2"],  # The query's entry, and the page's.
    ),
    "def my_prices": (
        "from django.contrib.auth.models import User\n"
        "User.objects.bulk_create([User(username='ann'), User(username='bob')])\n"
        "for name in ('ann', 'bob', 'ann'):\n"
        "    request = RequestFactory().get('/', HTTP_HOST='localhost')\n"
        "    request.user = User.objects.get(username=name)\n"
        "    response = my_prices(request)\n"
        "    print(response.text, '; hit' in response['Cache-Status'])",
        [
            f'{{"user": "{name}", "products": 1}} {is_hit}'
            for name, is_hit in [("ann", False), ("bob", False), ("ann", True)]
        ],
    ),
    "@shared_task": ("twice(count_products)", ["1 1", "1 0"]),
    "print(nocache(": ("twice(nocache(Product.objects).count)", ["Kettle", "1 1", "1 1"]),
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
        "import django_l2cache.engine.queries as reads, itertools, time\n"
        "reads.monotonic = itertools.count(time.monotonic()).__next__\n"
        "logging.basicConfig(format='%(message).27s')\n"
        "Product.objects.count()",
        ["A miss took 1.0 s: SELECT C"],
    ),
}
TESTED_APART = ("class SmallValues", "from django.test import TestCase")


@pytest.mark.parametrize(
    "code",
    examples("python", lambda code: not IS_SETTINGS.search(code) and not any(map(code.count, TESTED_APART))),
)
def test_an_example_does_what_it_says(project, code):
    effects = [effect for text, effect in EFFECTS.items() if text in code]
    assert len(effects) == 1, "Say in EFFECTS what this example should show."
    [(action, output)] = effects
    assert project.run(code, action) == output


@pytest.mark.parametrize(("language", "engine"), [("django", "django"), ("jinja", "jinja2")])
def test_a_fragment_is_cached_until_a_write(project, language, engine):
    page = DOCS / "functions.md"
    project.write("mysite/settings.py", block(page, "TEMPLATES"))
    output = project.run(
        f"template = engines[{engine!r}].from_string({block(page, 'category.products', language)!r})",
        "render = lambda: template.render({'category': category}).strip()",
        "twice(render)",
        "Product.objects.update(name='Teapot')",
        "twice(render)",
    )
    assert output == ["<li>Kettle</li> 1", "<li>Kettle</li> 0", "<li>Teapot</li> 1", "<li>Teapot</li> 0"]


def test_a_fragment_follows_what_it_says_it_depends_on(project):
    output = project.run(
        f"template = engines['django'].from_string({block(DOCS / 'functions.md', 'depends_on', 'django')!r})",
        "from django_l2cache import stats",
        "show = lambda: print(template.render({'names': ['Kettle']}).strip(), stats()['catalog'].misses)",
        "show(), show(), Product.objects.update(name='Teapot'), show()",
    )
    assert output == ["<li>Kettle</li> 1", "<li>Kettle</li> 1", "<li>Kettle</li> 2"]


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


def test_the_example_tests_pass(project):
    for number, code in enumerate(blocks(DOCS / "testing.md", "python")):
        project.write(f"shop/test_{number}.py", code)
    assert "Ran 2 tests" in project.manage("test")


def commands(code):
    """Return the arguments of each line that runs manage.py."""
    prompt = "$ python manage.py "
    return [shlex.split(line.removeprefix(prompt)) for line in code.splitlines() if line.startswith(prompt)]


def test_the_commands_run(project):
    found = {tuple(each) for page in PAGES if page != TUTORIAL for each in commands(page.read_text())}
    script = (
        f"from django.core.management import call_command\nfor each in {sorted(found)}: call_command(*each)"
    )
    output = project.manage("shell", "-v0", "-c", script)
    assert "cleared: catalog" in output
    assert "invalidated: shop.Product, shop_category" in output


# In place of runserver and curl.
VISITS = """
from django.test import Client
for _ in range({}):
    print(Client(HTTP_HOST="localhost").get("/").text)
"""


def test_the_tutorial_leads_to_hits(tmp_path, launcher):
    project, advice = Project(tmp_path, launcher), ""
    call_command("startproject", "mysite", str(tmp_path))

    def visit(times):
        return project.manage("shell", "-v0", "-c", VISITS.format(times))

    for language, code in FENCE.findall(TUTORIAL.read_text()):
        if language == "python":
            name, _, text = code.removeprefix("# ").partition("\n")
            if not name.endswith("settings.py"):
                (tmp_path / name).unlink()
            project.write(name, text)
            if "L2CACHE" in text:
                assert text in advice
                visit(50)
        elif language == "text":
            assert code in (advice if code.startswith("Add") else visit(1))
        elif "curl" in code:
            visit(50)
        for arguments in commands(code):
            if arguments == ["l2cache", "stats"]:
                figures = json.loads(project.manage(*arguments, "--json"))["namespaces"]["default"]
                assert (figures["requests"], figures["hits"]) == (50, 49)
            elif arguments == ["l2cache", "advise"]:
                advice = project.manage(*arguments)
            else:
                project.manage(*arguments)
    assert advice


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


def undocumented(names, *pages):
    """Return the names that do not begin a piece of code on those pages."""
    text = "".join((DOCS / page).read_text() for page in pages)
    assert names
    return [name for name in names if not re.search(rf"(`@?|import |\.){re.escape(name)}\b", text)]


def source():
    return "".join(path.read_text() for path in SOURCE.rglob("*.py"))


@pytest.mark.parametrize(
    ("kind", "page"),
    [
        (options.Config, "settings.md"),
        (options.NamespaceOptions, "settings.md"),
        (options.PageOptions, "settings.md"),
        (options.RedisOptions, "redis-store.md"),
    ],
)
def test_every_setting_is_documented(kind, page):
    assert undocumented(options.keys_of(kind), page) == []


@pytest.mark.parametrize(
    ("module", "page"),
    [
        ("", "api.md"),
        (".caches", "api.md"),
        (".admin", "admin.md"),
        (".jinja2", "functions.md"),
        (".middleware", "pages.md"),
        (".panels", "monitoring.md"),
        (".prometheus", "monitoring.md"),
        (".signals", "monitoring.md"),
        (".testing", "testing.md"),
    ],
)
def test_every_public_name_is_documented(module, page):
    assert undocumented(importlib.import_module(f"django_l2cache{module}").__all__, page) == []


def test_every_action_and_option_of_the_command_is_documented():
    inherited = BaseCommand().create_parser("", "")._option_string_actions
    parser = Command().create_parser("", "")
    [actions] = [each.choices for each in parser._actions if each.dest == "action"]
    assert undocumented([*actions, *parser._option_string_actions.keys() - inherited], "commands.md") == []


def test_the_page_of_reasons_lists_those_in_the_code():
    cells = re.findall(r"^\| (`.*?) \|", (DOCS / "reasons.md").read_text(), re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(cells))) == sorted(Reason)


def test_the_page_of_checks_lists_those_in_the_code():
    listed = re.findall(r"^\| ([EW]\d{3}) ", (DOCS / "checks.md").read_text(), re.MULTILINE)
    assert set(listed) == set(re.findall(r'[".]([EW]0\d\d)"', source()))


def test_every_metric_is_documented():
    names = [each.name + "_total" * (each.type == "counter") for each in L2CacheCollector().describe()]
    assert undocumented(names, "monitoring.md") == []


def test_every_notice_is_documented():
    assert undocumented(set(re.findall(r'Notice\(\s*"(\w+)"', source())), "monitoring.md") == []


@pytest.mark.parametrize("page", ["architecture.md", "formats.md", "development.md"])
def test_the_files_that_a_page_names_exist(page):
    named = re.findall(r"`([a-z][\w/]*(?:\.py|/))`", (DOCS / page).read_text())
    assert named
    assert [name for name in named if not (SOURCE / name).exists() and not (CHECKOUT / name).exists()] == []


def test_the_pages_that_the_source_names_exist():
    files = [path for path in SOURCE.rglob("*") if path.suffix in (".py", ".lua", ".html")]
    named = {name for path in files for name in re.findall(r"docs/([\w-]+\.md)", path.read_text())}
    assert named
    assert named <= {page.name for page in PAGES}


def test_the_page_of_patches_lists_those_in_the_code():
    def named(text):
        return set(re.findall(r"`([\w.]+)`", text))

    listed, declared = (
        (DOCS / "patches.md").read_text().partition(list_patches.MARKER)[2],
        list_patches.tables(),
    )
    assert "`QuerySet._fetch_all`" in declared
    assert named(declared) <= named(listed), "Run: python -m scripts.list_patches"
    if django.VERSION[:2] == TESTED_VERSIONS[-1]:  # An older Django lacks some of what is patched.
        assert listed == declared, "Run: python -m scripts.list_patches"
