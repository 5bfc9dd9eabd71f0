"""One contender's side of the benchmark: it runs batches of calls when the parent asks."""

import gc
import hashlib
from importlib import import_module
from time import perf_counter, thread_time

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection
from django.db.models import Model

from benchmarks.contenders import LOCAL_MEMORY
from benchmarks.measure import Batch
from benchmarks.process import BenchmarkError
from benchmarks.statements import sent, start_counting

# Calls that must not repeat are numbered from here, past those of the workloads that do.
FIRST_NEW_CALL = 100


class OnlyOurMigrations:
    """The projects' tables are made straight from their models, which takes a fraction of the time."""

    def __contains__(self, app):
        return app != "django_l2cache"

    def __getitem__(self, app):
        return None


class Worker:
    def __init__(self, project, contender, place, cpu_time=False):
        self.project = project
        self.contender = contender
        self.clock = thread_time if cpu_time else perf_counter
        _set_up_django(project, contender, place)
        contender.install()
        self.operations = import_module(f"benchmarks.{project}.operations").Operations(contender)
        start_counting()

    def create_content(self):
        call_command("migrate", run_syncdb=True, verbosity=0)
        import_module(f"benchmarks.{self.project}.content").create()
        connection.close()

    def prepare(self, workload):
        if prepare := getattr(self.operations, f"prepare_{workload.operation}", None):
            prepare()
        if workload.repeats:
            self.run(workload, 0)
        gc.collect()

    def start_afresh(self, workloads):
        self.contender.forget()
        for workload in workloads:
            if self.contender.name in workload.contenders:
                self.run(workload, 0)

    def edit(self, name):
        getattr(self.operations, name)()

    def run(self, workload, batch):
        operation = getattr(self.operations, workload.operation)
        return [operation(n) for n in _numbers(workload, batch)]

    def digest(self, workload, batch):
        """Run a batch untimed, and hash all that it returned."""
        results = self.run(workload, batch)
        if workload.group == "writes":
            results += [self.operations.get(n) for n in (0, *_numbers(workload, batch))]
        return hashlib.sha256(repr(_plain(results)).encode()).hexdigest()

    def time(self, workload, batch):
        operation = getattr(self.operations, workload.operation)
        numbers = _numbers(workload, batch)
        if workload.group == "misses":
            self.contender.forget()
        sent.clear()
        calls, start = 0, self.clock()
        while True:
            for n in numbers:
                operation(n)
            calls += len(numbers)
            seconds = self.clock() - start
            if not workload.repeats or seconds >= workload.seconds:
                break
        result = Batch(seconds, calls, **sent)
        if workload.group == "misses" and self.contender.name != "none":
            self._require_stored(workload, batch)
        return result

    def _require_stored(self, workload, batch):
        """Reading them again also keeps a cache from giving up on storing such results."""
        sent.clear()
        self.run(workload, batch)
        if sent["reads"] > 1:  # One may be the audit's.
            raise BenchmarkError(f"{self.contender.name} did not store what it missed.")


def _set_up_django(project, contender, place):
    module = import_module(f"benchmarks.{project}.settings")
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": place.database, "CONN_MAX_AGE": None}
    values = {
        "BASE_DIR": place.directory,
        "CACHES": {"default": LOCAL_MEMORY},
        "DATABASES": {"default": database},
        "DEFAULT_AUTO_FIELD": "django.db.models.AutoField",
        "MIDDLEWARE": [],
        "MIGRATION_MODULES": OnlyOurMigrations(),
        "SECRET_KEY": "only for the benchmark",
        "TIME_ZONE": "UTC",
        **{name: value for name, value in vars(module).items() if name.isupper()},
        **contender.settings,
    }
    contender.configure(values, place, module.CACHED_MODELS)
    settings.configure(**values)
    django.setup()


def _numbers(workload, batch):
    first = 0 if workload.repeats else FIRST_NEW_CALL + batch * workload.calls
    return range(first, first + workload.calls)


def _plain(value):
    """A result with its instances opened up: fields, annotations, related and prefetched objects."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(value[key]) for key in sorted(value)}
    if not isinstance(value, Model):
        return value
    prefetched = getattr(value, "_prefetched_objects_cache", {})
    return (
        value._meta.label,
        _plain({name: item for name, item in vars(value).items() if not name.startswith("_")}),
        # One level only: a prefetched object points back to its owner.
        {name: _fields(related) for name, related in value._state.fields_cache.items()},
        {name: sorted(map(_fields, related)) for name, related in prefetched.items()},
    )


def _fields(instance):
    return [vars(instance)[field.attname] for field in instance._meta.concrete_fields]
