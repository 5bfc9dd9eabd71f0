"""What the Wagtail magazine, the django CMS portal and the Oscar shop have in common."""

import functools
import io
import re
import secrets
import sys
from urllib.parse import urlencode

from django.core.files.images import ImageFile
from django.core.handlers.wsgi import WSGIHandler
from PIL import Image

from benchmarks.process import BenchmarkError

# Django masks its CSRF token anew for every response, and Oscar prints the time in every page.
VOLATILE = re.compile(rb'name="csrfmiddlewaretoken" value="\w+"|<meta name="created"[^>]*>')
WORDS = ["oak", "steel", "linen", "copper", "lamp", "garden", "winter", "river", "bread", "market", "paper"]

SETTINGS = {
    "ALLOWED_HOSTS": ["localhost"],
    "CACHED_MODELS": ["*"],
    "DEBUG_PROPAGATE_EXCEPTIONS": True,
    "MEDIA_URL": "/media/",
    "STATIC_URL": "/static/",
    # Once thumbnails are made, the pages need only their rows. So a copy of the database is a whole site.
    "STORAGES": {
        "default": {"BACKEND": "django.core.files.storage.InMemoryStorage"},
        "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
    },
}
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]


def templates(*context_processors):
    processors = [
        "django.template.context_processors.request",
        "django.contrib.auth.context_processors.auth",
        "django.contrib.messages.context_processors.messages",
        *context_processors,
    ]
    backend = "django.template.backends.django.DjangoTemplates"
    return [{"BACKEND": backend, "APP_DIRS": True, "OPTIONS": {"context_processors": processors}}]


_application = functools.cache(WSGIHandler)


def send(url, cookie="", form=None):
    """Call Django as a WSGI server does, and return the response. With `form`, the request is a POST."""
    path, _, query = url.partition("?")
    body = urlencode(form).encode() if form else b""
    environ = {
        "REQUEST_METHOD": "POST" if form else "GET",
        "PATH_INFO": path,
        "QUERY_STRING": query,
        "SERVER_NAME": "localhost",
        "SERVER_PORT": "80",
        "HTTP_HOST": "localhost",
        "HTTP_ACCEPT": "text/html,*/*",
        "wsgi.url_scheme": "http",
        "wsgi.input": io.BytesIO(body),
        "wsgi.errors": sys.stderr,
    }
    if cookie:
        environ["HTTP_COOKIE"] = cookie
    if form:
        environ |= {"CONTENT_TYPE": "application/x-www-form-urlencoded", "CONTENT_LENGTH": str(len(body))}
    response = _application()(environ, lambda status, headers: None)
    response.close()
    return response


def fetch(url, cookie="", statuses=(200,)):
    """Return the status and the body."""
    response = send(url, cookie)
    if response.status_code not in statuses:
        raise BenchmarkError(f"{url} answered {response.status_code}.")
    return response.status_code, response.content


def start_session():
    """Return the cookie of a new anonymous visitor, whose session holds something that no page shows."""
    from django.contrib.sessions.backends.db import SessionStore

    session = SessionStore()
    session["campaign"] = secrets.token_hex(4)
    session.create()
    return f"sessionid={session.session_key}"


def comparable(page):
    status, body = page
    return status, VOLATILE.sub(b"", body)


def words(rng, count):
    return " ".join(rng.choices(WORDS, k=count)).capitalize()


def picture(rng, name):
    content = io.BytesIO()
    Image.new("RGB", (400, 300), tuple(rng.choices(range(256), k=3))).save(content, "JPEG")
    return ImageFile(content, name=f"{name}.jpg")
