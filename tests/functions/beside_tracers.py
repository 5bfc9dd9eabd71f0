"""A project with Sentry or OpenTelemetry, which patch threads and pools too. It prints what happened."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import django
from django.conf import settings

TRACER, ORDER, DIRECTORY = sys.argv[1:]


class Sentry:
    def __init__(self):
        import sentry_sdk
        from sentry_sdk.integrations.django import DjangoIntegration
        from sentry_sdk.transport import HttpTransport

        self.sdk, self.events = sentry_sdk, []

        class InMemory(HttpTransport):
            """It keeps Sentry's own worker thread, and opens no socket."""

            def _send_envelope(transport, envelope):
                self.events.extend(filter(None, [envelope.get_event()]))

        quiet = {"auto_session_tracking": False, "send_client_reports": False}
        integrations = [DjangoIntegration(cache_spans=True)]
        sentry_sdk.init("http://key@127.0.0.1/1", transport=InMemory, integrations=integrations, **quiet)

    def enter(self, name):
        self.sdk.set_tag("caller", name)

    def report(self, error):
        self.sdk.capture_exception(error)

    def reports(self):
        self.sdk.flush(timeout=60)
        return [[each["exception"]["values"][-1]["value"], each["tags"]["caller"]] for each in self.events]


class OpenTelemetry:
    def __init__(self):
        from opentelemetry import baggage, context
        from opentelemetry.instrumentation.threading import ThreadingInstrumentor
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor
        from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

        self.baggage, self.context = baggage, context
        self.provider, self.exporter = TracerProvider(), InMemorySpanExporter()
        self.provider.add_span_processor(BatchSpanProcessor(self.exporter))
        ThreadingInstrumentor().instrument()

    def enter(self, name):
        self.context.attach(self.baggage.set_baggage("caller", name))

    def report(self, error):
        with self.provider.get_tracer(__name__).start_as_current_span(str(error)) as span:
            span.set_attribute("caller", self.baggage.get_baggage("caller"))

    def reports(self):
        self.provider.force_flush()
        return [[span.name, span.attributes["caller"]] for span in self.exporter.get_finished_spans()]


start_tracer = {"sentry": Sentry, "opentelemetry": OpenTelemetry}[TRACER]
settings.configure(
    SECRET_KEY="test",
    BASE_DIR=DIRECTORY,
    INSTALLED_APPS=["django.contrib.contenttypes", "django_l2cache"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{DIRECTORY}/db.sqlite3"}},
    L2CACHE={"NAMESPACES": {"all": {"MODELS": ["contenttypes"]}}},
)
if ORDER == "before":
    tracer = start_tracer()
django.setup()

from django.contrib.contenttypes.models import ContentType  # noqa: E402
from django.core.cache import caches  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.db import connections  # noqa: E402

from django_l2cache import cached  # noqa: E402

call_command("migrate", verbosity=0)
if ORDER == "between":
    tracer = start_tracer()
cache = caches["default"] if ORDER != "after" else None  # This backend is older than the first cached call.
cached("all")(lambda: None)()
if ORDER == "after":
    tracer = start_tracer()
    cache = caches["default"]
runs = []


def read(place):
    try:
        tracer.report(ValueError(place))
        return [ContentType.objects.filter(model="new").count(), cache.get("switch")]
    finally:
        connections.close_all()


@cached("all")
def reports_itself():
    """Sentry starts its worker for the first report, and so inside this function."""
    tracer.report(ValueError("itself"))


@cached("all")
def in_thread():
    runs.append("thread")
    found = []
    thread = threading.Thread(target=lambda: found.extend(read("thread")))
    thread.start()
    thread.join()
    return found


@cached("all")
def in_pool():
    runs.append("pool")
    with ThreadPoolExecutor() as pool:
        return pool.submit(read, "pool").result()


@cached("all")
def fails_in_pool():
    with ThreadPoolExecutor() as pool:
        return pool.submit(int, "x").result()


tracer.enter("main")
reports_itself()
results = []
for change in (int, lambda: ContentType.objects.create(model="new"), lambda: cache.set("switch", 1)):
    change()
    results.append([in_thread(), in_thread(), in_pool(), in_pool()])
try:
    fails_in_pool()
except ValueError:
    tracer.report(ValueError("raised"))
print(json.dumps({"results": results, "runs": runs, "reports": tracer.reports()}))
