"""
One server, and a pool of connections to it.

redis-py's clients cost more for each command than a hit does in all, so this uses its bare connections.
"""

import inspect
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import redis

from ...utils.forks import repair_after_fork
from .commands import LOAD_SCRIPTS, pack

MAX_IDLE = 64
CHUNK = 256 * 1024  # The timeout holds for each of these, so a large entry does not look like an outage.

# By default a connection introduces itself and waits for the answer.
if "driver_info" in inspect.signature(redis.connection.AbstractConnection.__init__).parameters:
    ANONYMOUS: dict[str, None] = {"driver_info": None}
else:
    ANONYMOUS = {"lib_name": None, "lib_version": None}


class Fault(Exception):
    """A server gave no answer, or refused. The text holds no password."""

    def __init__(self, message: str, *, is_timeout: bool = False) -> None:
        super().__init__(message)
        self.is_timeout = is_timeout


class Greeter(Protocol):
    """What is said to the server that holds the versions."""

    def greeting(self, *, was_cut_off: bool = False) -> bytes: ...

    def note_server(self, server: int) -> None: ...


class Node:
    def __init__(self, arguments: Mapping[str, Any], greeter: Greeter | None = None) -> None:
        self.name = arguments.get("path") or f"{arguments['host']}:{arguments['port']}"
        self._arguments = arguments
        self._greeter = greeter
        self._idle: list[Any] = []
        self._parked: Any = None
        repair_after_fork(self)

    def ask(self, request: bytes, may_repeat: bool = True) -> Any:
        """Send one command and return its reply. An error reply is a Fault."""
        connection = self._reuse()
        if connection is not None:
            is_sent = False
            try:
                connection.send_packed_command((request,), False)
                is_sent = True
                reply = connection.read_response(disconnect_on_error=False)
            except Exception as error:
                # The server may have closed idle connections, or dropped its scripts.
                fault = self._give_up(connection, error, is_sent=is_sent)
                if fault.is_timeout or not may_repeat:
                    raise fault from None
            else:
                self._idle.append(connection)
                return reply
        [reply] = self.exchange([request])
        if isinstance(reply, Exception):
            raise Fault(f"{self.name} answered: {reply}")
        return reply

    def exchange(self, requests: Sequence[bytes]) -> list[Any]:
        """Send commands in one round trip. An error reply is returned as an exception."""
        if self._idle:
            try:
                return self.receive(self.send(requests), len(requests))
            except Fault as fault:
                if fault.is_timeout:
                    raise
        return self.receive(self.send(requests), len(requests))

    def send(self, requests: Sequence[bytes]) -> Any:
        """Return the connection on which the replies will come."""
        connection = self._reuse() or self._connect()
        self._write(connection, requests)
        return connection

    def receive(self, connection: Any, count: int) -> list[Any]:
        replies = [self._read(connection) for _ in range(count)]
        if len(self._idle) < MAX_IDLE:
            self._idle.append(connection)
        else:
            connection.disconnect()
        return replies

    def close(self) -> None:
        self._drop_idle()
        self._park(None)

    def after_fork(self) -> None:
        self.close()  # redis-py shuts a socket down only in the process that opened it.

    def _reuse(self) -> Any:
        try:
            connection = self._idle.pop()
        except IndexError:
            return None
        if connection.pid == os.getpid():  # Some application servers fork without telling Python.
            return connection
        connection.disconnect()
        self.close()
        return None

    def _connect(self) -> Any:
        """Log in and greet in one write, so that even a stalled server has all that a last word needs."""
        arguments = dict(self._arguments)
        try:
            login, requests = _take_login(arguments), _take_session(arguments)
            connection = arguments.pop("connection_class")(**arguments, **ANONYMOUS, protocol=2)
            connection.connect()
        except Exception as error:
            raise self._fault(error) from None
        if self._greeter is not None:
            requests += [*LOAD_SCRIPTS, self._greeter.greeting()]
        if login or requests:
            self._write(connection, login + requests)
        replies = [self._read(connection) for _ in login + requests]
        for place, reply in enumerate(replies):
            if isinstance(reply, Exception):
                connection.disconnect()
                # The answer to a command that the server does not know quotes its arguments.
                raise Fault(f"{self.name} answered: {'login refused' if place < len(login) else reply}")
        if self._greeter is not None:
            self._greeter.note_server(replies[-1][0])
        return connection

    def _write(self, connection: Any, requests: Sequence[bytes]) -> None:
        data = memoryview(b"".join(requests))
        try:
            connection.send_packed_command(
                [data[at : at + CHUNK] for at in range(0, len(data), CHUNK)], False
            )
        except Exception as error:
            raise self._give_up(connection, error, is_sent=False) from None

    def _read(self, connection: Any) -> Any:
        try:
            return connection.read_response(disconnect_on_error=False)
        except redis.ResponseError as error:
            return error.with_traceback(None)
        except Exception as error:
            raise self._give_up(connection, error, is_sent=True) from None

    def _give_up(self, connection: Any, error: Exception, *, is_sent: bool) -> Fault:
        fault = self._fault(error)
        self._drop_idle()
        if fault.is_timeout and is_sent and self._greeter is not None:
            # A stalled server runs this when it wakes, even if this process has written and exited by then.
            with suppress(Exception):
                connection.send_packed_command((self._greeter.greeting(was_cut_off=True),), False)
            self._park(connection)
        else:
            connection.disconnect()
        return fault

    def _park(self, connection: Any) -> None:
        """Keep the latest last word's connection open: under CLIENT PAUSE, closing it would take it back."""
        replaced, self._parked = self._parked, connection
        if replaced is not None:
            replaced.disconnect()

    def _drop_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().disconnect()

    def _fault(self, error: Exception) -> Fault:
        is_timeout = isinstance(error, redis.TimeoutError | TimeoutError)
        return Fault(f"{self.name}: {str(error) or type(error).__name__}", is_timeout=is_timeout)


def _take_login(arguments: dict[str, Any]) -> list[bytes]:
    username, password = arguments.pop("username", None), arguments.pop("password", None)
    if provider := arguments.pop("credential_provider", None):
        return [pack("AUTH", *provider.get_credentials())]
    if username:
        return [pack("AUTH", username, password or "")]
    return [pack("AUTH", password)] if password else []


def _take_session(arguments: dict[str, Any]) -> list[bytes]:
    database, name = arguments.pop("db", None), arguments.pop("client_name", None)
    return ([pack("SELECT", database)] if database else []) + (
        [pack("CLIENT", "SETNAME", name)] if name else []
    )
