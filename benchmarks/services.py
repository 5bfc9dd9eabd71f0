"""The databases, the Redis server and the directory of one run. All of them end with it."""

import itertools
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psycopg
import redis

from benchmarks.contenders import Place
from benchmarks.measure import BenchmarkError


class Services(ExitStack):
    def __init__(self):
        super().__init__()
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

    def place(self, contender, copy_of=None):
        """A database, a Redis database number and a directory that nothing else uses."""
        number = next(self._numbers)
        name = f"{self._prefix}_{number}"
        template = f" TEMPLATE {copy_of.database}" if copy_of else ""
        self._postgresql.execute(f"CREATE DATABASE {name}{template}")
        self.callback(self._postgresql.execute, f"DROP DATABASE {name} WITH (FORCE)")
        redis_url = f"{self._redis_url()}/{number}" if contender.uses_redis else ""
        return Place(name, redis_url, str(self.directory / name))

    def analyze(self, place):
        """Give the planner its statistics now; autovacuum would change the plans in mid-run."""
        with psycopg.connect(dbname=place.database, autocommit=True) as connection:
            connection.execute("VACUUM ANALYZE")

    def start_server(self, name, command, port, **options):
        log = self.directory / f"{port}.log"
        with log.open("w") as output:
            server = subprocess.Popen(command, stdout=output, stderr=output, **options)
        self.callback(server.wait)
        self.callback(server.terminate)
        deadline = time.monotonic() + 30
        while server.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return log
            time.sleep(0.05)
        raise BenchmarkError(f"{name} did not start:\n{log.read_text()}")

    def describe(self):
        def show(setting):
            return self._postgresql.execute(f"SHOW {setting}").fetchone()[0]

        host = self._postgresql.info.host
        transport = "a local socket" if host.startswith("/") else f"TCP to {host}"
        servers = [
            f"PostgreSQL {show('server_version').split()[0]} over {transport} "
            f"(fsync {show('fsync')}, synchronous_commit {show('synchronous_commit')})"
        ]
        if self._redis_port:
            with redis.Redis.from_url(self._redis_url()) as client:
                servers.append(f"Redis {client.info()['redis_version']} over loopback TCP")
        return "; ".join(servers)

    def _redis_url(self):
        if self._redis_port is None:
            program = shutil.which("redis-server") or shutil.which("valkey-server")
            if program is None:
                raise BenchmarkError("redis-server is not on PATH. Install it, or choose --contenders.")
            port = free_port()
            options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--databases", "64"]
            self.start_server("Redis", [program, *options], port, cwd=self.directory)
            self._redis_port = port
        return f"redis://127.0.0.1:{self._redis_port}"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
