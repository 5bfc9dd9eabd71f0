"""The demo's product page over HTTP, from one gunicorn for each contender."""

import hashlib
import json
import os
import re
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from time import perf_counter

from benchmarks.contenders import CONTENDERS
from benchmarks.measure import BenchmarkError
from benchmarks.services import free_port
from benchmarks.worker import Batch

ROOT = Path(__file__).resolve().parent.parent
CACHED_APPS = ["catalog", "reviews"]
DIFFERS_BY_REQUEST = re.compile(
    rb'<aside class="meter".*?</aside>|name="csrfmiddlewaretoken"[^>]*', re.DOTALL
)


class Site:
    """Answers the same calls as a Worker in its Process."""

    def __init__(self, services, contender, template):
        self.port = free_port()
        # One worker and one client: the time of a request, with no queueing in it.
        command = [sys.executable, "-m", "gunicorn", "-b", f"127.0.0.1:{self.port}", "demo_project.wsgi"]
        environment = _environment(contender, services.place(contender, template))
        self.log = services.start_server("gunicorn", command, self.port, cwd=ROOT, env=environment)

    def call(self, method, *args):
        return getattr(self, method)(*args)

    def prepare(self, workload):
        self._fetch(0)

    def digest(self, workload, batch):
        pages = b"".join(self._fetch(n)[0] for n in range(workload.calls))
        return hashlib.sha256(DIFFERS_BY_REQUEST.sub(b"", pages)).hexdigest()

    def time(self, workload, batch):
        start = perf_counter()
        statements = sum(self._fetch(n)[1] for n in range(workload.calls))
        return Batch(perf_counter() - start, workload.calls, statements)

    def _fetch(self, n):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request("GET", f"/product/{n + 1}/")
            response = connection.getresponse()
            if response.status != 200:
                raise BenchmarkError(f"page: the demo answered {response.status}:\n{self.log.read_text()}")
            return response.read(), int(response.headers["X-Query-Count"])


def serve_demo(services, contenders):
    plain = CONTENDERS["none"]
    template = services.place(plain)
    for command in ("migrate", "seed_shop"):
        manage = [sys.executable, "-m", "django", command]
        subprocess.run(
            manage, cwd=ROOT, env=_environment(plain, template), stdout=subprocess.DEVNULL, check=True
        )
    services.analyze(template)
    return {contender.name: Site(services, contender, template) for contender in contenders}


def _environment(contender, place):
    return {
        **os.environ,
        "BENCHMARK_CACHE_SETTINGS": json.dumps(contender.settings(place, CACHED_APPS)),
        "DEMO_DATABASE": f"postgresql:///{place.database}",
        "DEMO_SECRET_KEY": "only for the benchmark",
        "DJANGO_SETTINGS_MODULE": "benchmarks.demo_settings",
    }
