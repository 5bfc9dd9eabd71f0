"""
The server that holds the versions.

Each new connection greets it, which shows a restart or a failover. A greeting may also report an outage: that
this process was cut off, and may have written unheard. greet.lua says what follows from either.
"""

from redis import UsernamePasswordCredentialProvider

from ...utils.clock import monotonic
from ...utils.interrupts import suppress_faults
from .change import Change
from .commands import GREET, LOAD_SCRIPTS, Command, pack
from .node import Arguments, Connection, Node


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
        rest = dict(arguments)
        username, password = rest.pop("username", None), rest.pop("password", None)
        self._credentials = rest.pop("credential_provider", None)
        if self._credentials is None and (username or password):
            self._credentials = UsernamePasswordCredentialProvider(username, password)
        self._database, self._client_name = rest.pop("db", None), rest.pop("client_name", None)
        self._greeter = greeter
        self._reporting: Connection | None = None
        super().__init__(rest)

    def change(self, change: Change) -> None:
        self._with_retry(self._change, change)

    def close(self) -> None:
        super().close()
        self._keep_open(None)

    def _change(self, connection: Connection, change: Change) -> None:
        try:
            change.run(connection)
        except BaseException as error:
            fault = self._give_up(connection, error, is_sent=change.is_sent)
            if change.lift:  # Lifting twice would take off another writer's mark.
                fault.allows_retry = False
            raise fault from None
        self._release(connection)

    def _connect(self) -> Connection:
        """
        Log in and greet in one write. redis-py's login waits for each answer and hangs up on a stalled
        server, which would then refuse the report of the outage, or apply it to the wrong database.
        """
        commands = [*self._login(), *LOAD_SCRIPTS, self._greeter.greeting()]
        connection = super()._connect()
        self._write(connection, commands)
        replies = [self._read(connection) for _ in commands]
        for reply in replies:
            if isinstance(reply, Exception):
                raise self._give_up(connection, reply, is_sent=True)
        self._greeter.note(replies[-1])
        return connection

    def _login(self) -> list[Command]:
        login: list[Command] = []
        if self._credentials is not None:
            try:
                login.append(pack("AUTH", *self._credentials.get_credentials()))
            except Exception as error:
                raise self._fault(error) from None
        if self._database:
            login.append(pack("SELECT", self._database))
        if self._client_name:
            login.append(pack("CLIENT", "SETNAME", self._client_name))
        return login

    def _leave_unanswered(self, connection: Connection) -> None:
        """A stalled server reads this report when it wakes, even if the process has written and exited."""
        with suppress_faults(Exception):
            connection.send_packed_command((self._greeter.greeting(was_cut_off=True),), False)
        self._keep_open(connection)  # Under CLIENT PAUSE, closing it would take the report back.

    def _keep_open(self, connection: Connection | None) -> None:
        replaced, self._reporting = self._reporting, connection
        if replaced is not None:
            replaced.disconnect()
