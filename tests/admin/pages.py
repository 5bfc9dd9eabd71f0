import html
import re
from io import StringIO

from django.core.management import call_command
from django.urls import reverse
from django.utils.html import strip_tags
from prometheus_client import generate_latest

from django_l2cache.prometheus import L2CacheCollector


def url(page, *args):
    return reverse(f"admin:django_l2cache_namespace_{page}", args=args)


def text_of(response):
    """Return what a reader sees, on one line."""
    assert response.status_code == 200
    return " ".join(
        html.unescape(strip_tags(re.sub(r"(</(?:t[dh]|d[td]|li|strong)>)", r"\1 ", response.text))).split()
    )


def link_in(response, start):
    """Return the first link of the page that begins so."""
    return html.unescape(re.search(rf'href="({re.escape(start)}[^"]*)"', response.text)[1])


def stats(*arguments):
    call_command("l2cache", "stats", *arguments, stdout=(output := StringIO()))
    return output.getvalue()


def scraped():
    return generate_latest(L2CacheCollector()).decode()
