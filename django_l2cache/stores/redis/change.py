"""
A change of versions whose outcome is learnt even if a signal handler raises an exception meanwhile.

A mark can be lifted only with the time in its reply, and never twice. redis-py closes a connection whose
sending is interrupted, and loses bytes that it has received and not yet parsed. So this uses its socket: what
recv_into() has put in a buffer stays there, wherever the exception comes.
"""

import re
from collections.abc import Collection
from socket import socket
from typing import cast

import redis

from ...utils.interrupts import interrupt_behind, suppress_faults
from .commands import CHANGE, pack
from .node import Connection

REPLY = re.compile(rb"\*3\r\n:(\d+)\r\n:(\d+)\r\n:(\d+)\r\n")
PING, PONG = pack("PING"), b"+PONG"
MAX_REPLY = 256
SENT_AT_ONCE = 4096  # An idle socket takes so many bytes whole or not at all.


class VersionChange:
    def __init__(self, key: bytes, slots: Collection[int], *, mark: bool, lift: int | None) -> None:
        self._command = CHANGE.call(key, int(mark), lift or 0, slots=slots)
        self.slots, self.mark, self.lift = slots, mark, lift
        self._received: bytearray | None = None
        self._failure = ""

    def run(self, connection: Connection) -> None:
        """After an interruption, wait for the reply, one timeout at most, and then raise it."""
        if self.lift and self.may_have_run():  # Lifting twice would take off another writer's mark.
            raise redis.ConnectionError(self._failure)
        request, sock = self._command, cast(socket, connection._sock)
        is_sent, received = False, bytearray(MAX_REPLY)
        try:
            self._received = received
            sock.sendall(request)
            is_sent = True
            _receive(sock, received)
        except BaseException as error:
            if interrupt_behind(error) is not None:
                with suppress_faults(OSError, redis.RedisError):
                    if not is_sent and len(request) <= SENT_AT_ONCE:
                        sock.sendall(PING)  # Its answer comes first if the request did not leave.
                    _receive(sock, received)
            elif not is_sent:
                connection.disconnect()  # Nothing may follow half a command.
            self._failure = str(error)
            raise

    def reply(self) -> tuple[int, int, int] | None:
        """Return the epoch, the clock and the time, if Redis has said that it made the change."""
        found = self._received and REPLY.match(self._received)
        return (int(found[1]), int(found[2]), int(found[3])) if found else None

    def may_have_run(self) -> bool:
        return self._received is not None and not self._received.startswith(PONG)


def _receive(sock: socket, received: bytearray) -> None:
    """Fill the buffer, whose unused part is zeros, until it holds the reply."""
    while not REPLY.match(received) and not received.startswith(PONG):
        length = received.find(0)
        if length < 0 or received.startswith(b"-"):
            raise redis.ResponseError(received[1:].strip(b"\0\r\n").decode(errors="replace"))
        if not sock.recv_into(memoryview(received)[length:]):
            raise redis.ConnectionError("Connection closed by server.")
