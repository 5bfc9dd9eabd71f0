"""Asks redis-py's Sentinel and cluster clients where the servers are. They are sent nothing else."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, NodesManager
from redis.retry import Retry

from ...utils.threads import start_thread
from .node import PLAIN, Arguments

Address = tuple[str, int]


class Guide(redis.Redis):
    """A client of one Sentinel."""

    def __init__(self, arguments: Arguments) -> None:
        # A connection that the Sentinel has closed is tried once more. A timeout is not.
        lost = redis.ConnectionError
        again: Arguments = {"retry": Retry(NoBackoff(), 1, (lost,)), "retry_on_error": [lost]}
        pool = redis.ConnectionPool(**arguments, **PLAIN, **again, decode_responses=True)
        super().__init__(connection_pool=pool)

    def __repr__(self) -> str:
        """Errors quote this, and in some releases of redis-py it holds the password."""
        return "{host}:{port}".format_map(self.connection_pool.connection_kwargs)

    def ask(self, question: str, *service: str) -> Any:
        """redis-py's methods for these commands fail in 6.4."""
        try:
            return self.execute_command(f"SENTINEL {question}", *service)  # type: ignore[no-untyped-call]
        except redis.ResponseError as error:  # Older releases would not go on to the next Sentinel.
            raise redis.ConnectionError(str(error)) from None

    def sentinel_masters(self) -> Any:
        return self.ask("MASTERS")


class Sentinels(redis.Sentinel):
    sentinels: list[Guide]  # type: ignore[assignment]

    def check_master_state(self, state: object, service_name: str) -> bool:
        """Others may still read from a master that a Sentinel takes for down, so it must hear of writes."""
        return True


def read_cluster(arguments: Arguments, seeds: Iterable[Address]) -> tuple[dict[int, Address], set[Address]]:
    """Return the owner of each hash slot, and all nodes."""
    options = {key: value for key, value in {**arguments, **PLAIN}.items() if key not in ("host", "port")}
    found = NodesManager([ClusterNode(*seed) for seed in seeds], from_url=True, **options)
    addresses = {name: (node.host, node.port) for name, node in found.nodes_cache.items()}
    owners = {slot: addresses[nodes[0].name] for slot, nodes in found.slots_cache.items()}
    return owners, {*addresses.values()}


class Search:
    """
    Runs in another thread while the caller waits, as redis-py's clients swallow signal handlers' exceptions.

    Callers share a search that is under way, so that an old answer never replaces a newer one.
    """

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function
        self._under_way: dict[int, Future[None]] = {}  # By process id, as a fork copies no thread.

    def run(self) -> None:
        outcome: list[BaseException | None] = []
        waiting = threading.Lock()  # An interruption could leave a future's own lock held.

        def call() -> None:
            try:
                outcome.append(self._start_or_join().exception())
            finally:
                waiting.release()

        waiting.acquire()
        if not start_thread(call, "l2cache-redis-search"):
            call()
        waiting.acquire()
        if error := outcome.pop():
            raise error

    def _start_or_join(self) -> Future[None]:
        own = Future[None]()
        if (search := self._under_way.setdefault(os.getpid(), own)) is own:
            try:
                try:
                    self._function()
                finally:
                    self._under_way.clear()
                own.set_result(None)
            except BaseException as error:
                own.set_exception(error)
        return search
