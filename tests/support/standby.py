"""A PostgreSQL primary and its streaming standby, on free loopback ports."""

import glob
import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from tests.support.requirements import require
from tests.support.threads import PATIENCE


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


class PrimaryAndStandby:
    def __init__(self):
        # Debian keeps the server's programs off the PATH.
        path = os.pathsep.join([os.environ["PATH"], *sorted(glob.glob("/usr/lib/postgresql/*/bin"))[::-1]])
        initdb = shutil.which("initdb", path=path)
        require(initdb, "needs PostgreSQL's server programs (initdb)")
        self._programs = Path(initdb).resolve().parent
        self._names = (f"database_{number}" for number in itertools.count())
        self.ports = {}
        with ExitStack() as stack:
            self._directory = stack.enter_context(tempfile.TemporaryDirectory())
            self._user = {}
            if hasattr(os, "geteuid") and os.geteuid() == 0:  # PostgreSQL refuses to run as root.
                self._user = {"user": "postgres", "group": "postgres", "extra_groups": []}
                shutil.chown(self._directory, "postgres")
            self._run("initdb", "-D", "primary", "--no-sync", "--auth=trust", "-U", "postgres", "-E", "UTF8")
            self._start("primary", stack)
            source = ["-h", "127.0.0.1", "-p", str(self.ports["primary"]), "-U", "postgres"]
            self._run("pg_basebackup", *source, "-D", "standby", "-R", "--no-sync", "--checkpoint=fast")
            self._start("standby", stack)
            self.close = stack.pop_all().close

    def create_database(self, *statements):
        name = next(self._names)
        self._ask("primary", f"CREATE DATABASE {name}")
        self._ask("primary", "; ".join(statements), database=name)
        self.catch_up()
        return name

    def catch_up(self):
        position = self._ask("primary", "SELECT pg_current_wal_lsn()")
        wait_until(lambda: self._ask("standby", f"SELECT pg_last_wal_replay_lsn() >= '{position}'"))

    @contextmanager
    def replay_paused(self):
        """The standby sees none of the block's commits until the block has ended."""
        self._ask("standby", "SELECT pg_wal_replay_pause()")
        wait_until(lambda: self._ask("standby", "SELECT pg_get_wal_replay_pause_state()") == "paused")
        try:
            yield
        finally:
            self._ask("standby", "SELECT pg_wal_replay_resume()")
            self.catch_up()

    def _ask(self, server, sql, database="postgres"):
        from django.db.backends.postgresql.base import Database

        address = {"host": "127.0.0.1", "port": self.ports[server]}
        with closing(Database.connect(**address, user="postgres", dbname=database)) as connection:
            connection.autocommit = True
            with connection.cursor() as cursor:
                cursor.execute(sql)
                return cursor.fetchone()[0] if cursor.description else None

    def _spawn(self, program, *arguments, **options):
        command = [self._programs / program, *arguments]
        return subprocess.Popen(command, cwd=self._directory, **self._user, **options)

    def _run(self, *command):
        process = self._spawn(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        output, _ = process.communicate()
        assert process.returncode == 0, output

    def _start(self, name, stack):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port = self.ports[name] = listener.getsockname()[1]
        server = self._spawn("postgres", "-D", name, "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F")
        stack.callback(server.wait)
        stack.callback(server.send_signal, signal.SIGQUIT)

        def accepts_connections():
            assert server.poll() is None, f"the {name} did not start"
            return self._spawn("pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)).wait() == 0

        wait_until(accepts_connections)
