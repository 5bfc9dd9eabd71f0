"""Counts the statements that reach the database, and shows the count and the time on each page."""

import os
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from time import perf_counter

from django.db import connection
from django.template.loader import render_to_string

from django_l2cache import bypass

# Escaping keeps visitors' text from ever containing this.
PLACEHOLDER = b"<!-- meter -->"


@dataclass
class Measurement:
    queries: int = 0
    milliseconds: float = 0.0


@contextmanager
def measure():
    measurement = Measurement()

    def count(execute, *args):
        measurement.queries += 1
        return execute(*args)

    with connection.execute_wrapper(count):
        started = perf_counter()
        yield measurement
        measurement.milliseconds = (perf_counter() - started) * 1000


def meter_middleware(get_response):
    """Measure each request. `?cache=off` runs it without the cache, to compare."""

    def metered(request):
        cache_off = request.GET.get("cache") == "off"
        with bypass() if cache_off else nullcontext(), measure() as page:
            response = get_response(request)
        if response.streaming or PLACEHOLDER not in response.content:
            return response
        worker = os.getpid()
        is_whole = request.resolver_match is None  # No view was looked for.
        context = {"page": page, "is_whole": is_whole, "cache_off": cache_off, "worker": worker}
        meter = render_to_string("storefront/meter.html", context, request)
        response.content = response.content.replace(PLACEHOLDER, meter.encode(), 1)
        response["Content-Length"] = len(response.content)
        del response["ETag"]  # Or a browser would keep the page with its old meter.
        response["X-Query-Count"] = page.queries
        response["X-Worker"] = worker
        response["Server-Timing"] = f"page;dur={page.milliseconds:.2f}"
        return response

    return metered
