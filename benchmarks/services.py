"""The databases, the Redis server and the directory of one run. All of them end with it."""

import hashlib
import itertools
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psycopg

from benchmarks.contenders import CONTENDERS, Place
from benchmarks.process import BenchmarkError, Process
from benchmarks.worker import Worker

REDIS_SERVER = shutil.which("redis-server") or shutil.which("valkey-server")


class Services(ExitStack):
    def __init__(self, keep_content):
        super().__init__()
        signal.signal(signal.SIGTERM, lambda *args: sys.exit("Stopped."))  # so that it cleans up then too
        self._keep_content = keep_content
        self._templates = {}
        self._prefix = f"l2bench_{secrets.token_hex(4)}"
        self._numbers = itertools.count()
        self._redis_port = None
        try:
            self._postgresql = self.enter_context(
                psycopg.connect(dbname=os.environ.get("PGDATABASE", "postgres"), autocommit=True)
            )
        except psycopg.OperationalError as error:
            raise BenchmarkError(
                f"Cannot reach PostgreSQL; set PGHOST, PGPORT, PGUSER and PGPASSWORD. {error}"
            ) from None
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="l2bench-")))

    def place(self, contender, project):
        """A copy of the project's content, a Redis database and a directory that nothing else uses."""
        if project not in self._templates:
            self._templates[project] = self._template(project)
        return self._new_place(contender, f"TEMPLATE {self._templates[project]}")

    def _new_place(self, contender, options=""):
        number = next(self._numbers)
        name = f"{self._prefix}_{number}"
        self._postgresql.execute(f"CREATE DATABASE {name} {options}")
        self.callback(self._postgresql.execute, f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
        (self.directory / name).mkdir()
        redis_url = f"{self._redis_url()}/{number}" if contender.uses_redis else ""
        return Place(name, redis_url, str(self.directory / name))

    def _template(self, project):
        sources = sorted((Path(__file__).parent / project).glob("*.py"))
        source = b"".join(path.read_bytes() for path in sources if path.name != "operations.py")
        kept = f"l2bench_kept_{project}_{hashlib.sha256(source).hexdigest()[:8]}"
        find = "SELECT 1 FROM pg_database WHERE datname = %s"
        if self._keep_content and self._postgresql.execute(find, [kept]).rowcount:
            return kept
        place = self._new_place(CONTENDERS["none"])
        with Process(Worker, project, CONTENDERS["none"], place) as worker:
            worker.call("create_content")
        # Give the planner its statistics now; autovacuum would change the plans in mid-run.
        with psycopg.connect(dbname=place.database, autocommit=True) as connection:
            connection.execute("VACUUM ANALYZE")
        if not self._keep_content:
            return place.database
        with suppress(psycopg.errors.DuplicateDatabase):  # Another run has made the same meanwhile.
            self._postgresql.execute(f"ALTER DATABASE {place.database} RENAME TO {kept}")
            print(f"Kept the content. To remove it: dropdb {kept}", file=sys.stderr)
        return kept

    def describe(self):
        def show(setting):
            return self._postgresql.execute(f"SHOW {setting}").fetchone()[0]

        host = self._postgresql.info.host
        transport = "a local socket" if host.startswith("/") else f"TCP to {host}"
        description = (
            f"PostgreSQL {show('server_version').split()[0]} over {transport} "
            f"(fsync {show('fsync')}, synchronous_commit {show('synchronous_commit')})"
        )
        if REDIS_SERVER:
            version = re.search(r"v=(\S+)", subprocess.check_output([REDIS_SERVER, "--version"], text=True))
            description += f"; Redis {version[1]} over loopback TCP"
        return description

    def _redis_url(self):
        if self._redis_port is None:
            self._redis_port = self._start_redis()
        return f"redis://127.0.0.1:{self._redis_port}"

    def _start_redis(self):
        if REDIS_SERVER is None:
            raise BenchmarkError("redis-server is not on PATH. Install it, or choose --contenders.")
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port = listener.getsockname()[1]
        log = self.directory / "redis.log"
        options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--databases", "128"]
        server = subprocess.Popen([REDIS_SERVER, *options, "--logfile", log], cwd=self.directory)
        self.callback(server.wait)
        self.callback(server.terminate)
        deadline = time.monotonic() + 30
        while server.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return port
            time.sleep(0.05)
        raise BenchmarkError(f"Redis did not start:\n{log.read_text()}")
