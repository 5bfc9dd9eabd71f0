"""A process's way to Redis: the topology behind a breaker, and what is said after an outage."""

import os
import secrets
from collections.abc import Callable
from typing import Any

from ...conf import Config
from ...conf.redis import connection_arguments, describe
from ...utils.clock import monotonic
from ...utils.interrupts import suppress_faults
from ..base import StoreError
from .breaker import PROBE_EVERY, Breaker
from .commands import GREET, pack
from .node import Fault
from .topologies import LEASE, Batch, Cluster, Sentinel, Standalone

# A process that has stepped aside asks Redis nothing else, and must still learn of a restart or a failover.
NAME_LASTS = 5.0
# What greet.lua makes of a server that hides its ids, as some proxies do.
NAMELESS = 0xDA39A3EE5E6 + 1


class Link:
    """Each method raises StoreError while Redis is away, and only then."""

    def __init__(self, config: Config, versions_key: bytes, on_recovery: Callable[[], None]) -> None:
        options, arguments = config.redis_options, connection_arguments(config)
        self.location = describe(arguments, options)
        self._versions_key = versions_key
        self._on_recovery = on_recovery
        self._breaker = Breaker(self._recover)
        self._server = 0
        self._name_expires = 0.0
        self._database = int(arguments.get("db") or 0)
        self._token = secrets.token_hex(8)
        # Long enough for every process that was cut off to be back, or to have left a deposed master.
        self._quiet_for = options.timeout + 2 * PROBE_EVERY
        if options.cluster or options.sentinels:
            self._quiet_for += options.timeout + LEASE
        self._topology: Standalone | Sentinel | Cluster
        if options.cluster:
            self._topology = Cluster(arguments, self, versions_key)
        elif options.sentinels:
            self._topology = Sentinel(arguments, self, options.sentinels, options.sentinel_password)
        else:
            self._topology = Standalone(arguments, self)

    def ask(self, request: bytes, is_write: bool = False, may_repeat: bool = True) -> Any:
        """Run a script on the versions."""
        if not self._breaker.is_open or self._breaker.admits(is_write=is_write):
            try:
                return self._topology.ask(request, may_repeat)
            except Fault as fault:
                self._breaker.trip(fault)
        # Raised outside the handler: the frames of a fault hold passwords, and error pages print them.
        raise self._away()

    def exchange(self, batch: Batch) -> list[Any]:
        """Run commands on other keys. An error reply is returned as an exception."""
        return self.exchange_beside(None, batch)[1] if batch else []

    def exchange_beside(self, request: bytes | None, batch: Batch) -> tuple[Any, list[Any]]:
        """Do ask() and exchange() in one round trip. Only a cluster needs both."""
        self.check()
        try:
            if isinstance(self._topology, Cluster):
                return self._topology.exchange_beside(request, batch)
            return None, self._topology.master().exchange([command for _, command in batch])
        except Fault as fault:
            self._breaker.trip(fault)
        raise self._away()

    def database_name(self) -> str:
        """Name the running server and its database, whatever the address. A copy of it has another name."""
        if monotonic() >= self._name_expires:
            with suppress_faults(StoreError):
                self.note_server(self.ask(self.greeting())[0])
        if not self._server:
            return f"unreached-{self._token}-{os.getpid()}"
        return self.location if self._server == NAMELESS else f"{self._server:x}/{self._database}"

    def check(self) -> None:
        if self._breaker.is_open and not self._breaker.admits(is_write=False):
            raise self._away()

    def owe(self) -> None:
        self._breaker.trip(None)

    def close(self) -> None:
        self._breaker.close()
        self._topology.close()

    def greeting(self, *, was_cut_off: bool = False) -> bytes:
        arguments = (int(self._quiet_for * 1e6), int(was_cut_off), self._server)
        # With its source, as a last word cannot be sent again.
        return pack("EVAL", GREET.source, 1, self._versions_key, *arguments)

    def note_server(self, server: int) -> None:
        self._server, self._name_expires = server, monotonic() + NAME_LASTS

    def _recover(self) -> None:
        self._topology.rediscover()
        self.note_server(self._topology.ask(self.greeting(was_cut_off=True))[0])
        self._on_recovery()

    def _away(self) -> StoreError:
        cause = self._breaker.cause or "an invalidation is owed"
        return StoreError(f"Redis at {self.location} cannot be used: {cause}")
