"""
Finds the server that holds the versions: the one given, the one Sentinel names, or one of a cluster.

redis-py's Sentinel and RedisCluster are built on the clients that node.py explains. Each class below says
what else speaks against them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.exceptions import MovedError

from ...utils.clock import monotonic
from .commands import Batch, Command, pack
from .master import Greeter, Master
from .node import Arguments, Fault, Node, Reply, Request

# Seconds for which a Sentinel's answer is trusted. A deposed master may go on answering for much longer.
LEASE = 1.0
# Seconds for which a cluster's node is left alone after a timeout, so that it slows down few reads.
REST = 5.0

Address = tuple[str, int]


class Topology(ABC):
    @abstractmethod
    def master(self) -> Master: ...

    def on_master(self, method: Callable[[Master, Request], Reply], request: Request) -> Reply:
        return method(self.master(), request)

    def exchange(self, batch: Batch, beside: Command | None) -> tuple[list[Any], Any]:
        """Return the replies to the batch, and to a script on the versions if there is one."""
        answer = None if beside is None else self.on_master(Master.ask, beside)
        return self.master().exchange([command for _, command in batch]), answer

    def rediscover(self) -> None:  # noqa: B027
        """Find out whether the master has moved."""

    @abstractmethod
    def close(self) -> None: ...


class Standalone(Topology):
    def __init__(self, arguments: Arguments, greeter: Greeter) -> None:
        self._master = Master(arguments, greeter)

    def master(self) -> Master:
        return self._master

    def close(self) -> None:
        self._master.close()


class Discovered(Topology):
    """A topology in which the master moves, and other servers tell where it is."""

    def __init__(self, arguments: Arguments, greeter: Greeter) -> None:
        self._arguments = arguments
        self._greeter = greeter
        self._guides: list[Node] = []
        self._master: Master | None = None
        self._address: Address | None = None

    def master(self) -> Master:
        if self._master is None:
            self.rediscover()
        assert self._master is not None
        return self._master

    def on_master(self, method: Callable[[Master, Request], Reply], request: Request) -> Reply:
        master = self.master()
        try:
            return method(master, request)
        except Fault as fault:
            if not fault.allows_retry:
                raise
            self.rediscover()
            if self._master is master:
                raise
        return method(self.master(), request)

    def rediscover(self) -> None:
        faults = []
        for guide in list(self._guides):
            try:
                address = self._consult(guide)
            except Fault as fault:
                faults.append(fault)
                self._guides = [*(other for other in self._guides if other is not guide), guide]
                continue
            if address != self._address:
                master = Master(_at(self._arguments, address), self._greeter)
                self._prepare_for(master, guide)
                deposed, self._master, self._address = self._master, master, address
                if deposed is not None:
                    deposed.close()
            return
        raise Fault("; ".join(map(str, faults)), is_timeout=any(fault.is_timeout for fault in faults))

    def close(self) -> None:
        for node in (*self._guides, self._master):
            if node is not None:
                node.close()

    @abstractmethod
    def _consult(self, guide: Node) -> Address:
        """Ask where the master is."""

    def _prepare_for(self, master: Node, guide: Node) -> None:
        """Act before a newly found master is first used."""


class Sentinel(Discovered):
    """redis-py's stays with a deposed master until a write fails there, so its reads would be stale."""

    def __init__(
        self, arguments: Arguments, greeter: Greeter, sentinels: Sequence[str], password: str | None
    ) -> None:
        super().__init__(arguments, greeter)
        self._service = arguments["host"]
        self._trusted_until = 0.0
        login = {"username": None, "password": password, "credential_provider": None, "db": 0}
        for sentinel in sentinels:
            host, _, port = sentinel.rpartition(":")
            self._guides.append(Node(_at({**arguments, **login}, (host.strip("[]"), int(port)))))

    def master(self) -> Master:
        if monotonic() >= self._trusted_until:
            self.rediscover()
        return super().master()

    def rediscover(self) -> None:
        asked_at = monotonic()
        super().rediscover()
        self._trusted_until = asked_at + LEASE

    def _consult(self, guide: Node) -> Address:
        reply = guide.ask(pack("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service))
        if not reply:
            raise Fault(f"The Sentinel {guide.name} knows no master named {self._service!r}")
        return reply[0].decode(), int(reply[1])

    def _prepare_for(self, master: Node, guide: Node) -> None:
        """Just after a failover others may still use the deposed master, so both must be quiet."""
        _, is_young = master.ask(self._greeter.greeting())
        if not is_young:
            return
        # Sentinel lists it as the master until the failover is complete, and then as a replica.
        listed = [guide.ask(pack("SENTINEL", "MASTER", self._service))]
        for fields in listed + guide.ask(pack("SENTINEL", "REPLICAS", self._service)):
            server = dict(zip(fields[::2], fields[1::2], strict=True))
            node = Node(_at(self._arguments, (server[b"ip"].decode(), int(server[b"port"]))))
            if node.name != master.name and b"s_down" not in server[b"flags"]:
                with suppress(Fault), closing(node):
                    node.ask(self._greeter.greeting(was_cut_off=True))  # A replica refuses.
                    master.ask(self._greeter.greeting(was_cut_off=True))


class Cluster(Discovered):
    """
    A node that holds only entries is no single point of failure: its faults are returned as replies.

    A hit takes 179 µs of CPU time this way and 279 through RedisCluster, whose search for the nodes also
    swallowed 19 of 60 exceptions that a signal handler raised.
    """

    def __init__(self, arguments: Arguments, greeter: Greeter) -> None:
        super().__init__(arguments, greeter)
        self._versions_key = greeter.versions_key
        self._seed = (arguments["host"], arguments["port"])
        self._nodes = {self._seed: Node(arguments)}
        self._guides = [self._nodes[self._seed]]
        self._owners: list[Address | None] = []  # By hash slot.
        self._resting_until: dict[Node, float] = {}
        self._map_expires = float("inf")

    def exchange(self, batch: Batch, beside: Command | None) -> tuple[list[Any], Any]:
        """Ask the master, and send a batch to its keys' owners, all at the same time."""
        self.master()
        if monotonic() >= self._map_expires:
            self._map_expires = float("inf")
            self.rediscover()
        places: dict[Node | None, list[int]] = {}
        for place, (key, _) in enumerate(batch):
            places.setdefault(self._owner(key), []).append(place)
        replies: list[Any] = [Fault("The cluster's node for this key is not answering")] * len(batch)
        sent = []
        for node, its_places in places.items():
            if node is not None:
                try:
                    sent.append((node, node.send([batch[place][1] for place in its_places])))
                except Fault as fault:
                    self._note(node, fault)
        try:
            answer = None if beside is None else self.on_master(Master.ask, beside)
        except BaseException:
            for _, connection in sent:
                connection.disconnect()
            raise
        for node, connection in sent:
            try:
                for place, reply in zip(
                    places[node], node.receive(connection, len(places[node])), strict=True
                ):
                    replies[place] = reply
                    if _is_redirection(reply):
                        self._map_expires = 0
            except Fault as fault:
                self._note(node, fault)
        return replies, answer

    def _owner(self, key: bytes) -> Node | None:
        address = self._owners[key_slot(key)]
        node = self._nodes.get(address) if address else None
        return node if node and monotonic() >= self._resting_until.get(node, 0) else None

    def _note(self, node: Node, fault: Fault) -> None:
        now = monotonic()
        if fault.is_timeout:
            self._resting_until[node] = now + REST
        self._guides = [*(other for other in self._guides if other is not node), node]
        self._map_expires = min(self._map_expires, now + LEASE)

    def _consult(self, guide: Node) -> Address:
        owners: list[Address | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        known = {self._seed}
        for first, last, *servers in guide.ask(pack("CLUSTER", "SLOTS")):
            # An empty host stands for the one that was asked.
            own_host = guide.name.rpartition(":")[0]
            addresses = [(server[0].decode() if server[0] else own_host, server[1]) for server in servers]
            owners[first : last + 1] = [addresses[0]] * (last + 1 - first)
            known.update(addresses)
        if (master := owners[key_slot(self._versions_key)]) is None:
            raise Fault(f"{guide.name} knows no node that serves the key {self._versions_key.decode()!r}")
        nodes = {at: self._nodes.get(at) or Node(_at(self._arguments, at)) for at in known}
        for address in self._nodes.keys() - known:
            self._nodes[address].close()
        kept = [node for node in self._guides if node in nodes.values()]
        self._guides = kept + [node for node in nodes.values() if node not in kept]
        self._nodes, self._owners = nodes, owners
        return master


def _at(arguments: Arguments, address: Address) -> dict[str, Any]:
    return {**arguments, "host": address[0], "port": address[1]}


def _is_redirection(reply: object) -> bool:
    # Older releases of redis-py give the error a class only in their own cluster client.
    return isinstance(reply, MovedError) or (isinstance(reply, Exception) and str(reply).startswith("MOVED "))
