"""
One server, and the idle connections to it.

redis-py connects, secures, logs in and parses. Its pool and clients are not used, for two reasons:

- Speed. A hit takes 119 µs of CPU time this way, 141 through ConnectionPool and 178 through Redis.
- They swallow exceptions of signal handlers. Of 500 TimeoutErrors that a handler raised at random moments,
  Redis.get() lost 18 and a pipeline 24. (Both measured with redis-py 8.2.)
"""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from socket import socket
from typing import Any, Protocol, TypeVar

import redis
from redis.connection import AbstractConnection

from ...utils.forks import repair_after_fork
from ...utils.interrupts import reraise_interrupt
from .commands import Command

MAX_IDLE = 64
CHUNK = 256 * 1024  # The timeout holds for each of these, so a large entry does not look like an outage.

# By default a connection introduces itself and waits for the answer.
if "driver_info" in inspect.signature(AbstractConnection.__init__).parameters:
    ANONYMOUS: dict[str, None] = {"driver_info": None}
else:
    ANONYMOUS = {"lib_name": None, "lib_version": None}

Arguments = Mapping[str, Any]  # For a connection of redis-py, with its class as `connection_class`.
Request = TypeVar("Request")
Reply = TypeVar("Reply")


class Connection(Protocol):
    """What is used of redis-py's connections, whose methods have no types."""

    pid: int
    socket_timeout: float
    _sock: socket

    def connect(self) -> None: ...

    def disconnect(self) -> None: ...

    def send_packed_command(self, chunks: Iterable[bytes | memoryview], check_health: bool) -> None: ...

    def read_response(self, *, disconnect_on_error: bool) -> Any: ...


class Fault(Exception):
    """A server gave no answer, or refused. The text holds no password."""

    def __init__(self, message: str, *, is_timeout: bool = False) -> None:
        super().__init__(message)
        self.is_timeout = is_timeout
        self.allows_retry = not is_timeout


class Node:
    """A connection is idle only once all its replies are read, so none is reused after an exception."""

    def __init__(self, arguments: Arguments) -> None:
        self.name: str = arguments.get("path") or f"{arguments['host']}:{arguments['port']}"
        self._arguments = arguments
        self._idle: list[Connection] = []
        repair_after_fork(self)

    def ask(self, command: Command) -> Any:
        """Send one command and return its reply. An error reply is a Fault."""
        return self._with_retry(self._ask, command)

    def exchange(self, commands: Sequence[Command]) -> list[Any]:
        """Send commands in one round trip. An error reply is returned as an exception."""
        return self._with_retry(self._exchange, commands)

    def send(self, commands: Sequence[Command]) -> Connection:
        """Return the connection on which the replies will come."""
        connection = self._reuse() or self._connect()
        self._write(connection, commands)
        return connection

    def receive(self, connection: Connection, count: int) -> list[Any]:
        replies = [self._read(connection) for _ in range(count)]
        self._release(connection)
        return replies

    def close(self) -> None:
        self._drop_idle()

    def after_fork(self) -> None:
        self.close()  # redis-py shuts a socket down only in the process that opened it.

    def _with_retry(self, attempt: Callable[[Connection, Request], Reply], request: Request) -> Reply:
        if connection := self._reuse():
            try:
                return attempt(connection, request)
            except Fault as fault:  # The server may have closed idle connections, or dropped its scripts.
                if not fault.allows_retry:
                    raise
        return attempt(self._connect(), request)

    def _exchange(self, connection: Connection, commands: Sequence[Command]) -> list[Any]:
        self._write(connection, commands)
        return self.receive(connection, len(commands))

    def _ask(self, connection: Connection, command: Command) -> Any:
        is_sent = False
        try:
            connection.send_packed_command((command,), False)
            is_sent = True
            reply = connection.read_response(disconnect_on_error=False)
        except BaseException as error:
            raise self._give_up(connection, error, is_sent=is_sent) from None
        self._release(connection)
        return reply

    def _reuse(self) -> Connection | None:
        try:
            connection = self._idle.pop()
        except IndexError:
            return None
        if connection.pid == os.getpid():  # Some application servers fork without telling Python.
            return connection
        connection.disconnect()
        self.close()
        return None

    def _release(self, connection: Connection) -> None:
        if len(self._idle) < MAX_IDLE:
            self._idle.append(connection)
        else:
            connection.disconnect()

    def _connect(self) -> Connection:
        arguments = dict(self._arguments)
        try:
            connection: Connection = arguments.pop("connection_class")(**arguments, **ANONYMOUS, protocol=2)
            connection.socket_timeout = arguments["socket_timeout"]  # redis-py 5.0.0 drops it for unix://.
            connection.connect()
        except Exception as error:
            raise self._fault(error) from None
        return connection

    def _write(self, connection: Connection, commands: Sequence[Command]) -> None:
        try:
            data = memoryview(b"".join(commands))
            chunks = [data[at : at + CHUNK] for at in range(0, len(data), CHUNK)]
            connection.send_packed_command(chunks, False)
        except BaseException as error:
            raise self._give_up(connection, error, is_sent=False) from None

    def _read(self, connection: Connection) -> Any:
        try:
            return connection.read_response(disconnect_on_error=False)
        except redis.ResponseError as error:
            return error.with_traceback(None)
        except BaseException as error:
            raise self._give_up(connection, error, is_sent=True) from None

    def _give_up(self, connection: Connection, error: BaseException, *, is_sent: bool) -> Fault:
        """Close the connection. Return the error as a fault, or raise it if it is an interruption."""
        is_unanswered = False
        try:
            fault = self._fault(error)
            is_unanswered = is_sent and fault.is_timeout
        finally:
            if is_unanswered:
                self._leave_unanswered(connection)
            else:
                connection.disconnect()
        self._drop_idle()
        return fault

    def _leave_unanswered(self, connection: Connection) -> None:
        connection.disconnect()

    def _drop_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().disconnect()

    def _fault(self, error: BaseException) -> Fault:
        reraise_interrupt(error)
        # The answer to a command that the server does not know, such as AUTH, quotes its arguments.
        text = str(error).partition(", with args")[0] or type(error).__name__
        return Fault(f"{self.name}: {text}", is_timeout=isinstance(error, redis.TimeoutError | TimeoutError))
