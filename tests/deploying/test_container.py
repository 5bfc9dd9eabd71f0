"""The demo as a container runs it: not as root, from a read-only directory, beside a task worker."""

import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest
from django.conf import settings

from demo_project.visitor import Visitor
from tests.demo_site import CHECKOUT, DemoSite
from tests.support.requirements import require

USER = 61001


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name)


def without_root(data):
    """Return what to put before a command so that it can write `data`, but not the project."""
    require(os.geteuid() == 0 and shutil.which("setpriv"), "needs to be root, and setpriv")
    for path in (data, *data.iterdir()):
        os.chown(path, USER, USER)
    # It keeps the right to read, since the interpreter may be in root's home.
    rights = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups", *rights, sys.executable]


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def celery_client(url, prefix):
    from celery import Celery
    from redis import Redis

    own_keys = {"global_keyprefix": prefix}
    with Celery(broker=url, backend=url, set_as_current=False) as app, Redis.from_url(url) as redis:
        app.conf.update(broker_transport_options=own_keys, result_backend_transport_options=own_keys)
        try:
            yield app
        finally:
            redis.unlink(prefix, *redis.scan_iter(f"{prefix}*"))


# It has a database of its own, so one of CI's runs would do.
@pytest.mark.vendor("mysql")
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_the_shop_and_a_worker_whose_soft_limits_all_arrive(folder, redis_url):
    project, data, prefix = folder / "project", folder / "data", f"{settings.TEST_RUN}_celery"
    data.mkdir()
    shutil.copytree(CHECKOUT / "demo_project", project / "demo_project")
    shutil.copy(CHECKOUT / "manage.py", project)
    shutil.copy(Path(__file__).with_name("worker.py"), project)
    site = DemoSite(data, products=5)
    del site.env["DEMO_VERSIONS_DIR"]
    (data / "shop.sqlite3-l2cache").unlink()  # As if the image had been built a while ago.
    python, shipped = without_root(data), set(project.rglob("*"))
    environment = {**site.env, "WORKER_BROKER": redis_url, "WORKER_PREFIX": prefix}
    options = {"cwd": project, "env": environment}

    def manage(*arguments):
        return json.loads(subprocess.check_output([*python, "manage.py", "l2cache", *arguments], **options))

    with ExitStack() as stack:
        location = Path(manage("config", "--json")["store"]["location"])
        stack.callback(shutil.rmtree, location.parent)
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        serve = [
            "-m",
            "gunicorn",
            f"--bind=fd://{listener.fileno()}",
            "--no-control-socket",
            "demo_project.wsgi",
        ]
        stack.enter_context(running([*python, *serve], pass_fds=[listener.fileno()], **options))
        celery = stack.enter_context(celery_client(redis_url, prefix))
        work = ["-m", "celery", "-A", "worker", "worker", "-c2", "--without-mingle", "--without-gossip"]
        visitor = Visitor(f"http://127.0.0.1:{listener.getsockname()[1]}")
        with running([*python, *work, "--max-tasks-per-child=5"], **options):
            visitor.open("/product/1/")
            tasks = [celery.send_task("work", [reads]) for reads in (1, 2, 10, 1000) * 5]
            assert [task.get(timeout=120) for task in tasks] == ["arrived"] * 20
            del tasks
        with closing(sqlite3.connect(data / "shop.sqlite3")) as database:
            [(price,)] = database.execute("SELECT price FROM catalog_product WHERE id = 1")
        assert f"{price:.2f}" in visitor.open("/product/1/").replace(",", "")
        figures = manage("stats", "--json")["namespaces"]["catalog"]

    assert figures["hits"] > 20 and figures["invalidations"] > 10
    assert not figures["bypasses"].keys() & {"other_store", "store_unavailable", "cache_error"}
    assert not location.is_relative_to(project) and set(project.rglob("*")) == shipped
