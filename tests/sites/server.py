"""One site in a process of its own, on SQLite. The tests call the methods of Server."""

import os
import sys
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import django
from django.apps import apps
from django.conf import settings
from django.core import checks
from django.core.handlers.base import BaseHandler
from django.core.management import call_command
from django.test import override_settings

from benchmarks import web


class Page(NamedTuple):
    status: int
    body: bytes
    headers: dict
    cookies: dict
    is_hit: bool  # The request did not get as far as finding its view.


class Server:
    def __init__(self, directory, module, operations, recipe="", traced=False):
        os.chdir(directory)
        sys.path.insert(0, str(directory))
        values = {
            "BASE_DIR": Path(directory),
            "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db.sqlite3"}},
            "SECRET_KEY": "only for the tests",
            **vars(import_module(module)),
        }
        values["DATABASES"]["default"]["OPTIONS"] = {"init_command": "PRAGMA synchronous = OFF"}
        exec(recipe, values)
        settings.configure(**{name: value for name, value in values.items() if name.isupper()})
        self.exporter = start_tracing() if traced else None
        django.setup()
        self.operations_module = operations
        self.operations = None
        self.views_sought = 0
        resolve_request = BaseHandler.resolve_request

        def count_and_resolve(handler, request):
            self.views_sought += 1
            return resolve_request(handler, request)

        BaseHandler.resolve_request = count_and_resolve

    def create_tables(self):
        """Make the tables straight from the models, which is much quicker than by migrations."""
        with override_settings(MIGRATION_MODULES={app.label: None for app in apps.get_app_configs()}):
            call_command("migrate", run_syncdb=True, verbosity=0)

    def manage(self, *arguments):
        call_command(*arguments)

    def list_warnings(self):
        return [each.id for each in checks.run_checks() if "l2cache" in str(each.id)]

    def count_mismatches(self):
        return sum(each.mismatches for each in self.run("django_l2cache.stats").values())

    def run(self, function, *arguments):
        module, _, name = function.rpartition(".")
        return getattr(import_module(module), name)(*arguments)

    def operate(self, name):
        self.operations = self.operations or import_module(self.operations_module).Operations(None)
        return getattr(self.operations, name)()

    def request(self, url, cookie="", form=None):
        before = self.views_sought
        response = web.send(url, cookie, form)
        cookies = {name: morsel.value for name, morsel in response.cookies.items()}
        is_hit = self.views_sought == before
        return Page(response.status_code, response.content, dict(response.headers), cookies, is_hit)

    def take_spans(self):
        """Return the kind of each span that has ended since the last call."""
        kinds = [span.kind.name for span in self.exporter.get_finished_spans()]
        self.exporter.clear()
        return kinds


def start_tracing():
    from opentelemetry import trace
    from opentelemetry.instrumentation.django import DjangoInstrumentor
    from opentelemetry.instrumentation.sqlite3 import SQLite3Instrumentor
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import SimpleSpanProcessor
    from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    trace.set_tracer_provider(provider)
    DjangoInstrumentor().instrument()
    SQLite3Instrumentor().instrument()
    return exporter
