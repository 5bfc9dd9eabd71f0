"""
One server, and the idle connections to it.

redis-py's connections connect, secure, log in and parse. A list takes the place of its pool and its client,
for speed: that saves 19% of a hit's CPU time against ConnectionPool, and 48% against Redis (redis-py 8.2).
Both also swallow exceptions that a signal handler raises, and the client may send a command twice.
"""

import inspect
import os
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import redis

from ...utils.interrupts import reraise_interrupt
from .commands import Command

MAX_IDLE = 64
CHUNK = 256 * 1024  # The timeout holds for each of these, so a large entry does not look like an outage.

Connection = redis.connection.AbstractConnection
# By default a connection introduces itself, and waits for the answer.
PLAIN: dict[str, Any] = {"protocol": 2, "lib_name": None, "lib_version": None}
if "driver_info" in inspect.signature(Connection.__init__).parameters:
    PLAIN = {"protocol": 2, "driver_info": None}

Arguments = Mapping[str, Any]  # For a connection of redis-py, with its class as `connection_class`.
Reply = TypeVar("Reply")


class Fault(Exception):
    """A server gave no answer, or refused. The text holds no password."""

    def __init__(self, server: str, error: BaseException | str) -> None:
        # The answer to a command that the server does not know, such as AUTH, quotes its arguments.
        super().__init__(f"{server}: {str(error).partition(', with args')[0] or type(error).__name__}")
        self.is_timeout = isinstance(error, redis.TimeoutError | TimeoutError)


def ask(command: Command, connection: Connection) -> Any:
    """Send one command and return its reply. An error reply is raised."""
    connection.send_packed_command((command,), False)
    return connection.read_response(disconnect_on_error=False)


def exchange(commands: Sequence[Command], connection: Connection) -> list[Any]:
    """Send commands in one round trip. An error reply is returned as an exception."""
    _write(commands, connection)
    return _read(len(commands), connection)


def _write(commands: Sequence[Command], connection: Connection) -> None:
    data = memoryview(b"".join(commands))
    connection.send_packed_command([data[at : at + CHUNK] for at in range(0, len(data), CHUNK)], False)


def _read(count: int, connection: Connection) -> list[Any]:
    replies = []
    for _ in range(count):
        try:
            replies.append(connection.read_response(disconnect_on_error=False))
        except redis.ResponseError as error:
            replies.append(error.with_traceback(None))
    return replies


class Node:
    """A connection is idle only once all its replies are read, so none is reused after an exception."""

    def __init__(self, arguments: Arguments) -> None:
        self.name: str = arguments.get("path") or f"{arguments['host']}:{arguments['port']}"
        self._arguments = arguments
        self._idle: deque[Connection] = deque(maxlen=MAX_IDLE)

    def run(self, step: Callable[[Connection], Reply]) -> Reply:
        if connection := self._reuse():
            try:
                return self._attempt(step, connection)
            except Fault as fault:  # The server may have closed idle connections, or dropped its scripts.
                if fault.is_timeout:
                    raise
        return self._attempt(step, self._connect())

    def send(self, commands: Sequence[Command]) -> Callable[[], list[Any]]:
        """Begin an exchange, and return the function that ends it."""
        connection = self._reuse() or self._connect()
        self._attempt(partial(_write, commands), connection, is_last=False)
        return partial(self._attempt, partial(_read, len(commands)), connection)

    def close(self) -> None:
        self._drop_idle()

    def _drop_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().disconnect()

    def _reuse(self) -> Connection | None:
        try:
            while (connection := self._idle.pop()).pid != os.getpid():
                connection.disconnect()  # This leaves the socket open in the process that made it.
        except IndexError:
            return None
        return connection

    def _connect(self) -> Connection:
        arguments = dict(self._arguments)
        try:
            connection: Connection = arguments.pop("connection_class")(**arguments, **PLAIN)
            connection.socket_timeout = arguments["socket_timeout"]  # redis-py 5.0.0 drops it for unix://.
            connection.connect()
        except Exception as error:
            reraise_interrupt(error)
            raise Fault(self.name, error) from None
        return connection

    def _attempt(
        self, step: Callable[[Connection], Reply], connection: Connection, *, is_last: bool = True
    ) -> Reply:
        try:
            reply = step(connection)
        except BaseException as error:
            fault = None
            try:
                reraise_interrupt(error)
                fault = Fault(self.name, error)
                self._drop_idle()
            finally:
                self._give_up(connection, fault)
            raise fault from None
        if is_last:
            self._idle.append(connection)
        return reply

    def _give_up(self, connection: Connection, fault: Fault | None) -> None:
        connection.disconnect()
