"""Redis servers on free loopback ports, for tests and the stress program, which stop and break them."""

import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

HOST = "127.0.0.1"
PATIENCE = 60
EXECUTABLE = shutil.which("redis-server") or shutil.which("valkey-server")


def eventually(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.02)
    return result


def free_ports(count):
    with ExitStack() as held:
        return [held.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def is_in_sync(replica):
    return replica.client.info("replication").get("master_link_status") == "up"


def make_certificate(directory):
    """Return a self-signed certificate for the loopback address, and its key."""
    certificate, key = directory / "certificate.pem", directory / "key.pem"
    command = (
        "openssl req -x509 -nodes -days 1 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=test"
    )
    names = ["-addext", f"subjectAltName=IP:{HOST}", "-out", certificate, "-keyout", key]
    subprocess.run([*command.split(), *names], check=True, capture_output=True)
    return certificate, key


class Server:
    """One process. Its directory, and so what SAVE wrote, survives kill() and start()."""

    def __init__(self, *lines, password=None, tls=None, is_sentinel=False):
        import redis

        self.directory = Path(tempfile.mkdtemp(prefix="l2redis"))
        self.password, self.tls = password, tls
        self._is_sentinel = is_sentinel
        self.port, bus_port = free_ports(2)
        lines = [
            f"bind {HOST}",
            f"dir {self.directory}",
            "logfile log",
            f"port {0 if tls else self.port}",
            *lines,
        ]
        if not is_sentinel:
            lines += ['save ""', "repl-diskless-sync-delay 0", f"cluster-port {bus_port}"]
        if password:
            lines += [f"requirepass {password}"] + ([] if is_sentinel else [f"masterauth {password}"])
        if tls:
            lines += [
                f"tls-port {self.port}",
                "tls-auth-clients no",
                "tls-replication yes",
                "tls-cluster yes",
            ]
            lines += [f"tls-cert-file {tls[0]}", f"tls-ca-cert-file {tls[0]}", f"tls-key-file {tls[1]}"]
        (self.directory / "conf").write_text("\n".join(lines) + "\n")
        self.bus_port = bus_port
        secure = {"connection_class": redis.SSLConnection, "ssl_ca_certs": str(tls[0])} if tls else {}
        self._pool = redis.ConnectionPool(
            host=HOST, port=self.port, password=password, socket_timeout=PATIENCE, protocol=2, **secure
        )
        self.client = redis.Redis(connection_pool=self._pool)
        try:
            self.start()
        except BaseException:
            self.close()
            raise

    def settings(self, **options):
        return _settings(self, f"{HOST}:{self.port}", options)

    def command(self, *words):
        """Return the reply as it comes, without redis-py's interpretation."""
        return self.client.execute_command(words[0].lower().encode(), *words[1:])

    def start(self):
        mode = ["--sentinel"] if self._is_sentinel else []
        self._process = subprocess.Popen(
            [EXECUTABLE, self.directory / "conf", *mode], stdout=subprocess.DEVNULL
        )
        eventually(self._is_ready, "Redis starts")

    def kill(self):
        self._process.kill()
        self._process.wait()
        self._pool.disconnect()

    def pause(self):
        self._process.send_signal(signal.SIGSTOP)

    def resume(self):
        self._process.send_signal(signal.SIGCONT)

    def close(self):
        self.kill()
        shutil.rmtree(self.directory, ignore_errors=True)

    def _is_ready(self):
        import redis

        log = self.directory / "log"
        text = log.read_text() if log.exists() else ""
        assert self._process.poll() is None, f"Redis did not start:\n{text}"
        # Its own log shows that the port is this process's, before anything is sent there.
        own_lines = [line for line in text.splitlines() if line.startswith(f"{self._process.pid}:")]
        if any("Ready to accept" in line or "Sentinel ID" in line for line in own_lines):
            with suppress(redis.ConnectionError):
                return self.client.ping()


class Group(ExitStack):
    def add(self, *lines, **options):
        server = Server(*lines, **options)
        self.callback(server.close)
        return server


class Watched(Group):
    """A master, a replica and a Sentinel."""

    SERVICE = "CacheMaster"

    def start(self, *, password=None, sentinel_password=None, tls=None, down_after=PATIENCE):
        first = self.add(password=password, tls=tls)
        self.servers = [first, self.add(f"replicaof {HOST} {first.port}", password=password, tls=tls)]
        eventually(lambda: first.client.info("replication")["connected_slaves"], "the replica connects")
        self.sentinel = self.add(
            f"sentinel monitor {self.SERVICE} {HOST} {first.port} 1",
            f"sentinel down-after-milliseconds {self.SERVICE} {int(down_after * 1000)}",
            f"sentinel failover-timeout {self.SERVICE} 2000",
            *([f"sentinel auth-pass {self.SERVICE} {password}"] if password else []),
            password=sentinel_password,
            tls=tls,
            is_sentinel=True,
        )
        return self

    def settings(self, **options):
        own = {"SENTINELS": [f"{HOST}:{self.sentinel.port}"], "SENTINEL_PASSWORD": self.sentinel.password}
        return _settings(self.servers[0], self.SERVICE, {**own, **options})

    @property
    def master(self):
        port = int(self.sentinel.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.SERVICE)[1])
        return next(server for server in self.servers if server.port == port)

    @property
    def replica(self):
        master = self.master
        return next(server for server in self.servers if server is not master)

    def fail_over(self):
        import redis

        def has_moved():
            if self.master is not deposed:
                return True
            with suppress(redis.ResponseError):  # It is under way, or the replica is not yet known.
                self.sentinel.command("SENTINEL", "FAILOVER", self.SERVICE)

        deposed = self.master
        eventually(has_moved, "Sentinel promotes the replica")


class Cluster(Group):
    """Three masters."""

    def start(self, *, password=None, tls=None):
        self._options = {"password": password, "tls": tls}
        self.servers = []
        for first, last in [(0, 5460), (5461, 10922), (10923, 16383)]:
            server = self._new_node()
            server.command("CLUSTER", "ADDSLOTSRANGE", first, last)
            server.command("CLUSTER", "SET-CONFIG-EPOCH", len(self.servers) + 1)
            self._introduce(server)
        self._await_agreement()
        return self

    def settings(self, **options):
        return self.servers[0].settings(CLUSTER=True, **options)

    def owner(self, key, asked=None):
        asked = asked or self.servers[0]
        slot = asked.command("CLUSTER", "KEYSLOT", key)
        [port] = [row[2][1] for row in asked.command("CLUSTER", "SLOTS") if row[0] <= slot <= row[1]]
        return next(server for server in self.servers if server.port == port)

    def add_replica(self, master):
        replica = self._new_node()
        self._introduce(replica)
        self._await_agreement()
        replica.command("CLUSTER", "REPLICATE", master.command("CLUSTER", "MYID"))
        eventually(lambda: is_in_sync(replica), "the replica is in sync")
        return replica

    def _new_node(self):
        return self.add("cluster-enabled yes", "cluster-require-full-coverage no", **self._options)

    def _introduce(self, server):
        for other in self.servers:
            other.command("CLUSTER", "MEET", HOST, server.port, server.bus_port)
        self.servers.append(server)

    def _await_agreement(self):
        def agrees(server):
            info, nodes = server.command("CLUSTER", "INFO"), server.command("CLUSTER", "NODES")
            is_whole = b"cluster_state:ok" in info and b"cluster_slots_ok:16384" in info
            return is_whole and nodes.count(b" connected") == len(self.servers) and b"handshake" not in nodes

        eventually(lambda: all(map(agrees, self.servers)), "the cluster forms")


def _settings(server, address, options):
    login = f":{server.password}@" if server.password else ""
    secure = {"ssl_ca_certs": str(server.tls[0])} if server.tls else {}
    return {
        "REDIS_URL": f"{'rediss' if server.tls else 'redis'}://{login}{address}/0",
        "REDIS_OPTIONS": {**secure, **options},
    }
