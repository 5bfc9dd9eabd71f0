"""Follows a connection's isolation level, asking the server no more often than it must."""

from ..sql.parsing import LEVELS, ParsedSQL
from .drivers import Driver

UNKNOWN = "unknown"


class Isolation:
    """This base class is SQLite's, where a transaction always has a snapshot."""

    has_dirty_reads = False  # Whether the database has a level that shows uncommitted rows.

    def __init__(self, driver: Driver) -> None:
        self.driver = driver

    def of_transaction(self) -> str:
        """Return one of LEVELS, or UNKNOWN."""
        return "repeatable"

    def may_read_dirty(self) -> bool:
        """Tell whether a read outside a transaction can see uncommitted rows."""
        return False

    def must_ask(self) -> bool:
        """Tell whether may_read_dirty() would send a statement."""
        return False

    def is_for_next_transaction(self) -> bool:
        """Tell whether a level has been set that the next statement would use up."""
        return False

    def note(self, parsed: ParsedSQL, *, in_transaction: bool) -> None:
        pass

    def end_transaction(self) -> None:
        pass


class PostgreSQLIsolation(Isolation):
    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._usual: dict[object, str] = {}  # By the driver's own settings.
        self._is_unusual = False

    def of_transaction(self) -> str:
        key = (self.driver.raw.isolation_level, self.driver.raw.autocommit)
        if key in self._usual:
            return self._usual[key]
        level = _level_in(self.driver.ask("SHOW transaction_isolation")[0][0])
        level = "committed" if level == "uncommitted" else level  # PostgreSQL has no dirty reads.
        if not self._is_unusual:
            self._usual[key] = level
        return level

    def note(self, parsed: ParsedSQL, *, in_transaction: bool) -> None:
        self._usual.clear()
        self._is_unusual = in_transaction

    def end_transaction(self) -> None:
        self._is_unusual = False


class MySQLIsolation(Isolation):
    """MySQL does not tell the level of a running transaction, so the most demanding candidate counts."""

    has_dirty_reads = True

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._of_session: str | None = None
        self._candidates: set[str] = set()

    def of_transaction(self) -> str:
        if self._of_session is None:
            rows = self.driver.ask(
                "SHOW VARIABLES WHERE variable_name IN ('tx_isolation', 'transaction_isolation')"
            )
            self._of_session = _level_in(rows[0][1]) if rows else UNKNOWN  # sql_select_limit may be 0.
        if not self._candidates:
            return self._of_session
        return min({self._of_session, *self._candidates}, key=(UNKNOWN, *LEVELS).index)

    def may_read_dirty(self) -> bool:
        return self.driver.raw is not None and self.of_transaction() in (UNKNOWN, "uncommitted")

    def must_ask(self) -> bool:
        return self._of_session is None

    def is_for_next_transaction(self) -> bool:
        return bool(self._candidates)

    def note(self, parsed: ParsedSQL, *, in_transaction: bool) -> None:
        if not parsed.is_for_session:
            self._candidates.add(parsed.isolation or UNKNOWN)
            return
        if in_transaction:
            self._candidates.add(self._of_session or UNKNOWN)
        self._of_session = parsed.isolation or None

    def end_transaction(self) -> None:
        self._candidates.clear()


def _level_in(text: str) -> str:
    return next((level for level in LEVELS if level in text.casefold()), UNKNOWN)


ISOLATIONS: dict[str, type[Isolation]] = {"postgresql": PostgreSQLIsolation, "mysql": MySQLIsolation}
