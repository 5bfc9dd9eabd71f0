"""
The server that holds the versions.

Each new connection greets it, which shows a restart or a failover. A greeting may also report an outage: that
this process was cut off, and may have written unheard. greet.lua says what follows from either.
"""

from redis import UsernamePasswordCredentialProvider as Password

from ...utils.clock import monotonic
from ...utils.interrupts import suppress_faults
from .commands import GREET, LOAD_SCRIPTS, Command, pack
from .node import Arguments, Connection, Fault, Node, exchange

LOGIN = ("username", "password", "credential_provider", "db", "client_name")


class Greeter:
    """Words a process's greetings, and remembers who answered the last one."""

    def __init__(self, versions_key: bytes, quiet_for: float) -> None:
        self.versions_key = versions_key
        self._quiet_for = int(quiet_for * 1e6)
        self.server = 0
        self.answered_at = float("-inf")

    def greeting(self, *, was_cut_off: bool = False) -> Command:
        # With its source: a report that is left for a stalled server cannot be sent again after NOSCRIPT.
        return pack(
            "EVAL", GREET.source, 1, self.versions_key, self._quiet_for, int(was_cut_off), self.server
        )

    def note(self, reply: list[int]) -> None:
        self.server, self.answered_at = reply[0], monotonic()


class Master(Node):
    def __init__(self, arguments: Arguments, greeter: Greeter) -> None:
        super().__init__({name: value for name, value in arguments.items() if name not in LOGIN})
        self._login = [arguments.get(name) for name in LOGIN]
        self._greeter = greeter
        self._reporting: Connection | None = None

    def close(self) -> None:
        super().close()
        if self._reporting:
            self._reporting.disconnect()

    def _connect(self) -> Connection:
        connection = super()._connect()
        self._attempt(self._greet, connection, is_last=False)
        return connection

    def _greet(self, connection: Connection) -> None:
        """
        The guarantee needs the login in one write with the greeting. redis-py's waits for each answer and
        hangs up on a stalled server, which would never hear of the outage.
        """
        username, password, provider, database, client_name = self._login
        commands = []
        if provider or username or password:
            commands.append(pack("AUTH", *(provider or Password(username, password)).get_credentials()))
        if database:
            commands.append(pack("SELECT", database))
        if client_name:
            commands.append(pack("CLIENT", "SETNAME", client_name))
        replies = exchange([*commands, *LOAD_SCRIPTS, self._greeter.greeting()], connection)
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        self._greeter.note(replies[-1])

    def _give_up(self, connection: Connection, fault: Fault | None) -> None:
        """Leave a report. A stalled server reads it on waking, even if this process has exited by then."""
        unwanted: Connection | None = connection
        if fault and fault.is_timeout and connection._sock:  # One that timed out in sending is closed.
            with suppress_faults(Exception):
                connection.send_packed_command((self._greeter.greeting(was_cut_off=True),), False)
            # The connection stays open: under CLIENT PAUSE, closing it would take the report back.
            unwanted, self._reporting = self._reporting, connection
        if unwanted:
            unwanted.disconnect()
