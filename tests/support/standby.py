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


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class PrimaryAndStandby:
    def __init__(self, *, autovacuum=False, log=None):
        """Autovacuum takes xids, which some tests count."""
        # Debian keeps the server's programs off the PATH.
        path = os.pathsep.join([os.environ["PATH"], *sorted(glob.glob("/usr/lib/postgresql/*/bin"))[::-1]])
        initdb = shutil.which("initdb", path=path)
        require(initdb, "needs PostgreSQL's server programs (initdb)")
        self._programs = Path(initdb).resolve().parent
        self._names = (f"database_{number}" for number in itertools.count())
        self.ports, self._running, self._log = {}, {}, log
        self._settings = [
            "--max_prepared_transactions=2",
            f"--autovacuum={autovacuum}",
            "--wal_retrieve_retry_interval=50",
        ]
        with ExitStack() as stack:
            self._directory = stack.enter_context(tempfile.TemporaryDirectory())
            self._user = {}
            if hasattr(os, "geteuid") and os.geteuid() == 0:  # PostgreSQL refuses to run as root.
                self._user = {"user": "postgres", "group": "postgres", "extra_groups": []}
                shutil.chown(self._directory, "postgres")
            stack.callback(lambda: [self.stop(name) for name in list(self._running)])
            self._run("initdb", "-D", "primary", "--no-sync", "--auth=trust", "-U", "postgres", "-E", "UTF8")
            self.start("primary")
            self.add_standby()
            self.close = stack.pop_all().close

    def add_standby(self):
        shutil.rmtree(Path(self._directory, "standby"), ignore_errors=True)
        source = ["-h", "127.0.0.1", "-p", str(self.ports["primary"]), "-U", "postgres"]
        self._run("pg_basebackup", *source, "-D", "standby", "-R", "--no-sync", "--checkpoint=fast")
        self.start("standby")

    def start(self, name):
        port = self.ports.setdefault(name, free_port())
        options = ["-h", "127.0.0.1", "-p", str(port), "-k", "", "-F", *self._settings]
        server = self._running[name] = self._spawn("postgres", "-D", name, *options, stderr=self._log)

        def accepts_connections():
            assert server.poll() is None, f"the {name} did not start"
            return self._spawn("pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)).wait() == 0

        wait_until(accepts_connections)

    def stop(self, name):
        """As abruptly as a power cut: commits that were not waited for are lost."""
        server = self._running.pop(name)
        server.send_signal(signal.SIGQUIT)
        server.wait()

    def fail_over(self):
        """The standby takes the primary's place and port, with as much as it has received."""
        self.stop("primary")
        if "standby" not in self._running:
            self.start("standby")
        self._run("pg_ctl", "promote", "-D", "standby")  # Recovery could cancel a call of pg_promote().
        self.stop("standby")
        primary = Path(self._directory, "primary")
        shutil.rmtree(primary)
        primary.with_name("standby").rename(primary)
        self.start("primary")
        self.add_standby()

    def dump_and_restore(self, database):
        """Dump now, and return a function that puts the dump in the database's place."""
        server = ["-h", "127.0.0.1", "-p", str(self.ports["primary"]), "-U", "postgres", "-d", database]
        self._run("pg_dump", *server, "-Fc", "-f", "dump")
        return lambda: self._run("pg_restore", *server, "--clean", "dump")

    def create_database(self, *statements):
        name = next(self._names)
        self.ask("primary", f"CREATE DATABASE {name}")
        self.ask("primary", "; ".join(statements), database=name)
        self.catch_up()
        return name

    def catch_up(self):
        position = self.ask("primary", "SELECT pg_current_wal_lsn()")
        wait_until(lambda: self.ask("standby", f"SELECT pg_last_wal_replay_lsn() >= '{position}'"))

    @contextmanager
    def replay_paused(self):
        """The standby sees none of the block's commits until the block has ended."""
        self.ask("standby", "SELECT pg_wal_replay_pause()")
        wait_until(lambda: self.ask("standby", "SELECT pg_get_wal_replay_pause_state()") == "paused")
        try:
            yield
        finally:
            self.ask("standby", "SELECT pg_wal_replay_resume()")
            self.catch_up()

    def ask(self, server, sql, database="postgres"):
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
