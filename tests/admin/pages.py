import html
import re

from django.urls import reverse
from django.utils.html import strip_tags


def url(page, *args):
    return reverse(f"admin:django_l2cache_namespace_{page}", args=args)


def text_of(response):
    """Return what a reader sees, on one line."""
    assert response.status_code == 200
    return " ".join(
        html.unescape(strip_tags(re.sub(r"(</(?:t[dh]|d[td]|li|strong)>)", r"\1 ", response.text))).split()
    )
