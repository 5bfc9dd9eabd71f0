"""Runs the shop under gunicorn on loopback."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from demo_project.visitor import Visitor


@contextmanager
def gunicorn(*options, port=0, env=None):
    """Yield the shop's URL and process once it answers. Port 0 takes a free one."""
    # Binding here leaves no moment in which another program could take the port.
    with socket.create_server(("127.0.0.1", port)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "gunicorn", f"--bind=fd://{listener.fileno()}"]
        process = subprocess.Popen(
            [*command, "--log-level=warning", "--no-control-socket", *options, "demo_project.wsgi"],
            cwd=Path(__file__).resolve().parent.parent,
            env=env,
            pass_fds=[listener.fileno()],
        )
    try:
        Visitor(url).open("/static/storefront/shop.css")
        yield url, process
    finally:
        process.terminate()
        process.wait()
