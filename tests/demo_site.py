"""A copy of the demo shop with a database and versions of its own, run as separate processes."""

import os
import secrets
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from demo_project.server import gunicorn

CHECKOUT = Path(__file__).resolve().parent.parent


class DemoSite:
    def __init__(self, directory, products=200, **extra_env):
        self.admin_password = secrets.token_urlsafe()
        self.env = {
            **{name: value for name, value in os.environ.items() if not name.startswith("DEMO_")},
            "DJANGO_SETTINGS_MODULE": "demo_project.settings",
            "DEMO_DATABASE": str(directory / "shop.sqlite3"),
            "DEMO_VERSIONS_DIR": str(directory / "versions"),
            "DEMO_SECRET_KEY": secrets.token_urlsafe(50),
            "DEMO_ADMIN_PASSWORD": self.admin_password,
            **extra_env,
        }
        self.manage("migrate")
        self.manage("seed_shop", f"--products={products}")

    def manage(self, *arguments):
        """Run a management command and return what it printed."""
        command = [sys.executable, "manage.py", *arguments]
        done = subprocess.run(
            command, cwd=CHECKOUT, env=self.env, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    @contextmanager
    def serve(self, *options, workers=4):
        """Run gunicorn on a free loopback port and yield its URL."""
        with gunicorn(f"--workers={workers}", "--graceful-timeout=2", *options, env=self.env) as (url, _):
            yield url
