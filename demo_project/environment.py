"""The settings that come from DEMO_* environment variables."""

import json
import os
import secrets
from pathlib import Path
from urllib.parse import unquote, urlsplit

from django.core.exceptions import ImproperlyConfigured

DATA_DIR = Path(__file__).resolve().parent.parent / ".demo"


def data_file(name):
    DATA_DIR.mkdir(mode=0o700, exist_ok=True)
    return DATA_DIR / name


def secret_key():
    if key := os.environ.get("DEMO_SECRET_KEY"):
        return key
    path = data_file("secret_key")
    if not path.exists():
        path.write_text(secrets.token_urlsafe(50))
    return path.read_text()


def database():
    location = os.environ.get("DEMO_DATABASE") or str(data_file("shop.sqlite3"))
    if "://" not in location:
        return {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": location,
            # Several workers share the file: let them read during a write, and queue to write.
            "OPTIONS": {"init_command": "PRAGMA journal_mode=WAL", "transaction_mode": "IMMEDIATE"},
        }
    url = urlsplit(location)
    if url.scheme not in ("postgres", "postgresql"):
        raise ImproperlyConfigured(
            f"DEMO_DATABASE must be a file path or a postgresql:// URL, not a {url.scheme}:// URL."
        )
    return {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": unquote(url.path.lstrip("/")),
        "USER": unquote(url.username or ""),
        "PASSWORD": unquote(url.password or ""),
        "HOST": unquote(url.hostname or ""),
        "PORT": url.port or "",
    }


def cache_overrides():
    try:
        overrides = {**json.loads(os.environ.get("DEMO_L2CACHE") or "{}")}
    except (ValueError, TypeError) as error:
        raise ImproperlyConfigured(f"DEMO_L2CACHE must be a JSON object: {error}") from error
    if directory := os.environ.get("DEMO_VERSIONS_DIR"):
        overrides["VERSIONS_DIR"] = directory
    if url := os.environ.get("DEMO_REDIS_URL"):
        overrides["REDIS_URL"] = url
        overrides["KEY_PREFIX"] = os.environ.get("DEMO_KEY_PREFIX", "l2demo")
    return overrides
