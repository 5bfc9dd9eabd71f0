"""
Runs the tests on a server that CI does not have: MySQL, Valkey or PostgreSQL 18.

    python -m scripts.other_servers mysql                the folders that depend on that server
    python -m scripts.other_servers valkey tests/db -x   further arguments go to pytest

The server comes from conda-forge, through micromamba. It listens on a free loopback port, keeps its data in a
temporary directory, and is stopped afterwards.
"""

import argparse
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parent.parent
ON_DATABASE = ["tests/db", "tests/engine", "tests/orm", "tests/sql", "tests/stores"]
STARTS_WITHIN = 120


class Setup(NamedTuple):
    prepare: list[str]  # The command that fills the data directory, if one is needed.
    serve: list[str]
    variables: dict[str, str]  # They lead the tests to the server.


class Server(NamedTuple):
    package: str
    set_up: Callable[[str, str], Setup]  # From the data directory and the port.
    folders: list[str]


def set_up_mysql(data, port):
    mysqld = ["mysqld", "--no-defaults", f"--datadir={data}/mysql"]
    network = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={data}/socket", "--mysqlx=off"]
    speed = ["--skip-log-bin", "--innodb-flush-log-at-trx-commit=0", "--innodb-doublewrite=off"]
    variables = {"MYSQL_HOST": "127.0.0.1", "MYSQL_PORT": port, "MYSQL_USER": "root", "MYSQL_PASSWORD": ""}
    return Setup(
        [*mysqld, "--initialize-insecure"],
        [*mysqld, *network, *speed, "--local-infile"],
        {"L2CACHE_TEST_DATABASE": "mysql", **variables},
    )


def set_up_valkey(data, port):
    return Setup(
        [],
        ["valkey-server", "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", data],
        {"L2CACHE_TEST_STORE": "redis", "L2CACHE_TEST_REDIS_URL": f"redis://127.0.0.1:{port}/0"},
    )


def set_up_postgresql(data, port):
    variables = {"PGHOST": "127.0.0.1", "PGPORT": port, "PGUSER": "postgres", "PGPASSWORD": ""}
    return Setup(
        ["initdb", "-D", f"{data}/cluster", "--no-sync", "--auth=trust", "-U", "postgres", "-E", "UTF8"],
        ["postgres", "-D", f"{data}/cluster", "-h", "127.0.0.1", "-p", port, "-k", "", "-F"],
        {"L2CACHE_TEST_DATABASE": "postgresql", **variables},
    )


SERVERS = {
    "mysql": Server("mysql-server=8.4", set_up_mysql, ON_DATABASE),
    "valkey": Server("valkey-server=9", set_up_valkey, ["tests/stores"]),
    "postgresql": Server("postgresql=18", set_up_postgresql, ON_DATABASE),
}


def install(package):
    """Return the directory of the package's programs. It is outside the checkout, for other users to read."""
    prefix = Path(tempfile.gettempdir(), f"l2cache-servers-{os.geteuid()}", package.replace("=", "-"))
    prefix.parent.mkdir(mode=0o755, exist_ok=True)
    if prefix.parent.lstat().st_uid != os.geteuid():
        sys.exit(f"{prefix.parent} belongs to another user.")
    if not (prefix / "bin").is_dir():
        if not shutil.which("micromamba"):
            sys.exit("This needs micromamba on the PATH.")
        channel = ["--override-channels", "-c", "conda-forge"]
        subprocess.run(["micromamba", "create", "-qy", "-p", prefix, *channel, package], check=True)
    return prefix / "bin"


def find_free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def await_port(process, port):
    deadline = time.monotonic() + STARTS_WITHIN
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return True
        time.sleep(0.2)
    return False


def run_tests(server, arguments):
    # Tests that start servers of their own find the same programs first.
    environment = {**os.environ, "PATH": f"{install(server.package)}{os.pathsep}{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as data, tempfile.TemporaryFile("w+") as log:
        port = find_free_port()
        setup = server.set_up(data, str(port))
        options = {"cwd": data, "env": environment, "stdout": log, "stderr": log}
        if os.geteuid() == 0:  # The databases refuse to run as root.
            shutil.chown(data, "nobody")
            options["user"] = "nobody"
        if not (setup.prepare and subprocess.call(setup.prepare, **options)):
            with subprocess.Popen(setup.serve, **options) as process:
                try:
                    if await_port(process, port):
                        command = [sys.executable, "-m", "pytest", *(arguments or server.folders)]
                        return subprocess.call(command, cwd=CHECKOUT, env=environment | setup.variables)
                finally:
                    process.terminate()
        log.seek(0)
        sys.exit(f"The server did not start:\n{log.read()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("server", choices=SERVERS)
    parser.add_argument("pytest_arguments", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    return run_tests(SERVERS[arguments.server], arguments.pytest_arguments)


if __name__ == "__main__":
    sys.exit(main())
