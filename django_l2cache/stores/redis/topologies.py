"""Follows the server that holds the versions: the one given, the one Sentinel names, or one of a cluster."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

from redis.crc import key_slot
from redis.exceptions import MovedError

from ...utils.clock import monotonic
from ...utils.interrupts import reraise_interrupt
from .commands import Batch, Command
from .discovery import Address, Guide, Search, Sentinels, read_cluster
from .master import Greeter, Master
from .node import Arguments, Connection, Fault, Node, Reply, ask, exchange

# Seconds for which a Sentinel's answer is trusted. A deposed master may go on answering for much longer.
LEASE = 1.0
# Seconds for which a cluster's node is left alone after a timeout, so that it slows down few reads.
REST = 5.0


class Topology:
    """A single server."""

    def __init__(self, arguments: Arguments, greeter: Greeter) -> None:
        self._arguments, self._greeter = arguments, greeter
        self._master = Master(arguments, greeter)

    def run(self, step: Callable[[Connection], Reply]) -> Reply:
        return self._master.run(step)

    def exchange(self, batch: Batch, beside: Command | None) -> tuple[list[Any], Any]:
        """Return the replies to the batch, and to a script on the versions if there is one."""
        return self.run(partial(exchange, [command for _, command in batch])), self._ask(beside)

    def forget_master(self) -> None:
        """Have the next call find out whether the master has moved."""

    def close(self) -> None:
        self._master.close()

    def _ask(self, command: Command | None) -> Any:
        return command and self.run(partial(ask, command))


class Discovered(Topology):
    """The master moves, and other servers tell where it is."""

    def __init__(self, arguments: Arguments, greeter: Greeter) -> None:
        super().__init__(arguments, greeter)
        self._trusted_until = 0.0
        self._search = Search(self._find_master)

    def run(self, step: Callable[[Connection], Reply]) -> Reply:
        if is_due := monotonic() >= self._trusted_until:
            self._rediscover()
        master = self._master
        try:
            return master.run(step)
        except Fault as fault:
            if not (fault.is_timeout or is_due):
                self._rediscover()
            if fault.is_timeout or self._master is master:
                raise
        return self._master.run(step)

    def forget_master(self) -> None:
        self._trusted_until = 0

    def _rediscover(self) -> None:
        began = monotonic()
        try:
            self._search.run()
        except Exception as error:
            reraise_interrupt(error)
            fault = Fault("The search for the master", error)
            fault.is_timeout = monotonic() - began >= self._arguments["socket_timeout"]
            raise fault from None

    def _find_master(self) -> None:
        raise NotImplementedError

    def _at(self, address: Address) -> Arguments:
        return {**self._arguments, "host": address[0], "port": address[1]}

    def _follow(self, master: Master) -> None:
        if master.name != self._master.name:
            self._master, deposed = master, self._master
            deposed.close()


class Sentinel(Discovered):
    """
    The guarantee rules out redis-py's master_for(): it stays with a deposed master until a write fails there,
    and reads stale versions meanwhile.
    """

    def __init__(
        self, arguments: Arguments, greeter: Greeter, sentinels: Sequence[str], password: str | None
    ) -> None:
        super().__init__({**arguments, "port": 0}, greeter)  # No master is known yet.
        self._service = arguments["host"]
        login = {"username": None, "password": password, "credential_provider": None, "db": 0}
        self._sentinels = Sentinels([])
        self._sentinels.sentinels = [
            Guide({**self._at((host.strip("[]"), int(port))), **login})
            for host, _, port in (sentinel.rpartition(":") for sentinel in sentinels)
        ]

    def close(self) -> None:
        super().close()
        for guide in self._sentinels.sentinels:
            guide.connection_pool.disconnect()

    def _find_master(self) -> None:
        asked_at, sentinels = monotonic(), self._sentinels
        sentinels.discover_master(self._service)  # This puts a Sentinel that answers first.
        guide = sentinels.sentinels[0]
        # That search finds the deposed master until a failover is complete. This names the new one at once.
        address = guide.ask("GET-MASTER-ADDR-BY-NAME", self._service)
        master = Master(self._at(address), self._greeter)
        if master.name != self._master.name and master.run(partial(ask, self._greeter.greeting()))[1]:
            # The new master is young, so others may still use the deposed master: both must be quiet.
            report = partial(ask, self._greeter.greeting(was_cut_off=True))
            listed = [guide.ask("MASTER", self._service), *guide.ask("SLAVES", self._service)]
            for other in {*sentinels.filter_slaves(listed)} - {address}:  # type: ignore[no-untyped-call]
                with suppress(Fault), closing(Node(self._at(other))) as node:
                    node.run(report)  # A replica refuses.
                    master.run(report)
        self._follow(master)
        self._trusted_until = asked_at + LEASE


class Cluster(Discovered):
    """
    Commands are routed here for speed: that saves 35% of a hit's CPU time against RedisCluster (8.2).

    A node that holds only entries is no single point of failure: its faults are returned as replies.
    """

    def __init__(self, arguments: Arguments, greeter: Greeter) -> None:
        super().__init__(arguments, greeter)
        self._nodes: dict[Address, Node] = {}
        self._owners: dict[int, Node] = {}  # By hash slot.
        self._resting_until: dict[Node | None, float] = {}

    def exchange(self, batch: Batch, beside: Command | None) -> tuple[list[Any], Any]:
        """Ask the master, and send a batch to its keys' owners, all at the same time."""
        if monotonic() >= self._trusted_until:
            self._rediscover()
        places: dict[Node, list[int]] = {}
        for place, (key, _) in enumerate(batch):
            if (node := self._owners.get(key_slot(key))) and not self._is_resting(node):
                places.setdefault(node, []).append(place)
        receivers, replies = {}, dict[int, Any]()
        for node, its_places in places.items():
            try:
                receivers[node] = node.send([batch[place][1] for place in its_places])
            except Fault as fault:
                self._note(node, fault)
        answer = self._ask(beside)
        for node, receive in receivers.items():
            try:
                replies.update(zip(places[node], receive(), strict=True))
            except Fault as fault:
                self._note(node, fault)
        if any(map(_is_redirection, replies.values())):
            self.forget_master()
        silence = Fault("The cluster's node for this key", "no answer")
        return [replies.get(place, silence) for place in range(len(batch))], answer

    def close(self) -> None:
        for node in (self._master, *self._nodes.values()):
            node.close()

    def _is_resting(self, node: Node | None) -> bool:
        return monotonic() < self._resting_until.get(node, 0)

    def _note(self, node: Node, fault: Fault) -> None:
        if fault.is_timeout:
            self._resting_until[node] = monotonic() + REST
        self._trusted_until = min(self._trusted_until, monotonic() + LEASE)

    def _find_master(self) -> None:
        known, seed = self._nodes, (self._arguments["host"], self._arguments["port"])
        if known:
            self._trusted_until = math.inf  # Other threads go on with the old map.
        awake = [address for address in (*known, seed) if not self._is_resting(known.get(address))]
        owners, addresses = read_cluster(self._arguments, awake or [seed])
        if (master := owners.get(key_slot(self._greeter.versions_key))) is None:
            raise LookupError(f"no node serves the key {self._greeter.versions_key.decode()!r}")
        self._nodes = nodes = {at: known.get(at) or Node(self._at(at)) for at in addresses}
        self._owners = {slot: nodes[address] for slot, address in owners.items()}
        for address in known.keys() - addresses:
            known[address].close()
        self._follow(Master(self._at(master), self._greeter))
        self._trusted_until = math.inf


def _is_redirection(reply: object) -> bool:
    # Older releases of redis-py give the error a class only in their own cluster client.
    return isinstance(reply, MovedError) or (isinstance(reply, Exception) and str(reply).startswith("MOVED "))
