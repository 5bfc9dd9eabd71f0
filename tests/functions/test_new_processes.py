"""What depends on the order in which a process starts, or on the files that it starts with."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.requirements import require

# The projects have their own database and store, so one combination is enough.
pytestmark = [pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

CHECKOUT = Path(__file__).resolve().parents[2]


def run(*arguments, directory=CHECKOUT):
    environment = {**os.environ, "PYTHONPATH": str(CHECKOUT)}
    environment.pop("DJANGO_SETTINGS_MODULE", None)
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.parametrize("order", ["before", "between", "after"])
@pytest.mark.parametrize(
    ("tracer", "package"), [("sentry", "sentry_sdk"), ("opentelemetry", "opentelemetry")]
)
def test_threads_pools_and_errors_beside_a_tracer(tracer, package, order, tmp_path):
    """The tracer starts before Django, between that and the first cached call, or after that call."""
    require(find_spec(package), f"needs {package}")
    seen = run("-m", "tests.functions.beside_tracers", tracer, order, tmp_path)
    assert seen["results"] == [[[0, None]] * 4, [[1, None]] * 4, [[1, 1]] * 4]
    assert seen["runs"] == ["thread", "pool"] * 3
    assert seen["reports"] == [[place, "main"] for place in ["itself", *seen["runs"], "raised"]]


START = """
import json, sys, django
from django.conf import settings
settings.configure(
    SECRET_KEY="test", BASE_DIR=".", INSTALLED_APPS=["django_l2cache"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db.sqlite3"}},
    L2CACHE={"NAMESPACES": {"all": {"MODELS": ["*"]}}, **json.loads(sys.argv[1])},
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "DIRS": ["pages"]}],
    SITE_ID=int(sys.argv[2]), STATIC_ROOT="static",
)
django.setup()
from django_l2cache import cached, stats
"""


def test_a_csrf_token_from_before_the_first_cached_call_is_not_stored(tmp_path):
    script = """
from django.middleware.csrf import get_token
from django.test import RequestFactory
tokens = [get_token(RequestFactory().get("/")) for _ in "ab"]
shown = cached("all")(tokens.copy().pop)
print(json.dumps([[shown(), shown()] == tokens[::-1], stats()["all"].size]))
"""
    assert run("-c", START + script, "{}", 1, directory=tmp_path) == [True, 0]


def test_each_release_and_each_site_has_results_of_its_own(tmp_path, redis_url, settings):
    """A fork stands for a new process, since its parent has made no cached call."""
    script = """
import os, pathlib, time
from django_l2cache.functions import release

@cached("all", timeout=60)
def work():
    return 1

def is_hit_after(change):
    change()
    release._started_at = time.time() + 1
    if not (child := os.fork()):
        work()
        os._exit(stats()["all"].hits)
    return bool(os.waitpid(child, 0)[1])

def write(name, text="new"):
    def change():
        pathlib.Path(name).parent.mkdir(parents=True, exist_ok=True)
        pathlib.Path(name).write_text(text)
    return change

names = json.loads(sys.argv[3])
seen = {name: is_hit_after(write(name)) for name in names}
seen["the same text"] = is_hit_after(write(names[0]))
seen["a moved template"] = is_hit_after(lambda: os.renames("pages/b.html", "pages/shop/b.html"))
seen["site"] = is_hit_after(lambda: setattr(settings, "SITE_ID", 2))
seen["a file that is newer than the process"] = is_hit_after(lambda: os.utime(names[0], (4e9, 4e9)))
os.utime(names[0], (1e9, 1e9)), os.utime(names[2], (4e9, 4e9))
seen["a template that is newer"] = is_hit_after(lambda: None)
print(json.dumps(seen))
"""
    of_release = ["helper.py", "shop/views.py", "shop/templates/shop/a.html", "shop/locale/de/django.mo"]
    of_release += ["pages/b.html", "static/staticfiles.json", "library-1.0.dist-info/RECORD"]
    others = ["media/photo.jpg", "shop/notes.txt", "node_modules/x/build.py"]
    store = {
        "REDIS_URL": redis_url,
        "REDIS_OPTIONS": {"TIMEOUT": 10},
        "KEY_PREFIX": f"{settings.TEST_RUN}_release",
    }
    try:
        seen = run(
            "-c", START + script, json.dumps(store), 1, json.dumps(of_release + others), directory=tmp_path
        )
    finally:
        with pytest.importorskip("redis").Redis.from_url(redis_url) as server:
            for key in server.scan_iter(f"*{store['KEY_PREFIX']}*"):
                server.delete(key)
    assert [name for name, is_hit in seen.items() if is_hit] == [*others, "the same text"]
