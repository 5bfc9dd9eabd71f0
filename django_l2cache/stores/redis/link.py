"""A process's way to Redis: the topology, behind a breaker."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ...conf import Config
from ...conf.redis import connection_arguments, describe
from ...utils.clock import monotonic
from ..base import StoreError
from .breaker import PROBE_EVERY, Breaker
from .commands import Batch, Command
from .master import Greeter
from .node import Connection, Fault, Reply, ask
from .topologies import LEASE, Cluster, Sentinel, Topology

# A process that has stepped aside asks Redis nothing else, and must still learn of a restart or a failover.
NAME_LASTS = 5.0
# What greet.lua makes of a server that hides its ids, as some proxies do.
NAMELESS = 0xDA39A3EE5E6 + 1


class Link:
    """Each method raises StoreError while Redis is away, and only then."""

    def __init__(self, config: Config, versions_key: bytes, on_recovery: Callable[[], None]) -> None:
        options, arguments = config.redis_options, connection_arguments(config)
        self.location = describe(arguments, options)
        self._on_recovery = on_recovery
        self._breaker = Breaker(self._recover)
        self._database = int(arguments.get("db") or 0)
        # Long enough for every process that was cut off to be back, or to have left a deposed master.
        quiet_for = options.timeout + 2 * PROBE_EVERY
        if options.cluster or options.sentinels:
            quiet_for += options.timeout + LEASE
        self._greeter = Greeter(versions_key, quiet_for)
        self._topology: Topology
        if options.cluster:
            self._topology = Cluster(arguments, self._greeter)
        elif options.sentinels:
            self._topology = Sentinel(arguments, self._greeter, options.sentinels, options.sentinel_password)
        else:
            self._topology = Topology(arguments, self._greeter)

    def ask(self, command: Command) -> Any:
        """Run a script that reads the versions."""
        return self.run(partial(ask, command))

    def run(self, step: Callable[[Connection], Reply], *, is_write: bool = False) -> Reply:
        if not self._breaker.is_open or self._breaker.admits(is_write=is_write):
            try:
                return self._topology.run(step)
            except Fault as fault:
                self._breaker.trip(fault)
        # Raised outside the handler: the frames of a fault hold passwords, and error pages print them.
        raise self._away()

    def exchange(self, batch: Batch, beside: Command | None = None) -> tuple[list[Any], Any]:
        """Run commands on other keys, and ask(beside). An error reply to the batch is returned."""
        self.check()
        try:
            return self._topology.exchange(batch, beside)
        except Fault as fault:
            self._breaker.trip(fault)
        raise self._away()

    def database_name(self) -> str:
        """Name the running server and its database, whatever the address. A copy of it has another name."""
        greeter = self._greeter
        if monotonic() - greeter.answered_at >= NAME_LASTS:
            with suppress(StoreError):
                greeter.note(self.ask(greeter.greeting()))
        if not greeter.server:  # Processes that have never reached Redis serve nothing, so one name will do.
            return "unreached"
        return self.location if greeter.server == NAMELESS else f"{greeter.server:x}/{self._database}"

    def check(self) -> None:
        if self._breaker.is_open and not self._breaker.admits(is_write=False):
            raise self._away()

    def record_lost_write(self) -> None:
        self._breaker.trip(None)

    def close(self) -> None:
        self._breaker.close()
        self._topology.close()

    def _recover(self) -> None:
        self._topology.forget_master()
        self._greeter.note(self._topology.run(partial(ask, self._greeter.greeting(was_cut_off=True))))
        self._on_recovery()

    def _away(self) -> StoreError:
        cause = self._breaker.cause or "an invalidation was lost, and has not been made up for yet"
        return StoreError(f"Redis at {self.location} cannot be used: {cause}")
