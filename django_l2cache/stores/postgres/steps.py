"""Runs or prints changes to a database so that they never hold up the site for more than a moment."""

from typing import NamedTuple

from django.db import Error, connections, transaction

from .wire import literal

# While a statement waits for a lock, the table's later writers queue behind it. So it waits only briefly, and
# lets them through before it tries again.
TRIES, TRY_MS, PAUSE_MS = 40, 50, 200
INSTALLERS_LOCK = int.from_bytes(b"l2cacheI")


class Step(NamedTuple):
    """One transaction. It locks at most one of the user's tables, and so cannot be part of a deadlock."""

    description: str
    statements: list[str]
    table: str = ""  # The quoted name of the table that the statements lock, if it exists.
    stops_reads: bool = False  # Whether that lock holds up the table's readers as well as its writers.

    def take_locks(self) -> str:
        """Return a statement that takes the step's locks in short tries. A shorter lock_timeout is kept."""
        mode = "ACCESS EXCLUSIVE" if self.stops_reads else "SHARE ROW EXCLUSIVE"
        lock = self.table and (
            f"IF pg_catalog.to_regclass({literal(self.table)}) IS NOT NULL THEN\n"
            f"            LOCK TABLE ONLY {self.table} IN {mode} MODE;\n        END IF;"
        )
        body = f"""BEGIN
    PERFORM pg_catalog.set_config('lock_timeout', least(nullif(setting::int, 0), {TRY_MS})::text, true)
        FROM pg_catalog.pg_settings WHERE name = 'lock_timeout';
    FOR try IN 1..{TRIES} LOOP BEGIN
        PERFORM pg_catalog.pg_advisory_xact_lock({INSTALLERS_LOCK});
        {lock}
        EXIT;
    EXCEPTION WHEN lock_not_available THEN
        IF try = {TRIES} THEN RAISE; END IF;
        PERFORM pg_catalog.pg_sleep({PAUSE_MS / 1000});
    END; END LOOP;
END"""
        quote = "$locks$"
        while quote in body:  # A table's name may hold anything.
            quote = f"$_{quote[1:]}"
        return f"DO {quote}{body}{quote}"


def as_sql(steps: list[Step]) -> str:
    lines = []
    for step in steps:
        lines.append("-- " + " ".join(step.description.split()))
        lines.append(";\n".join(["BEGIN", step.take_locks(), *step.statements, "COMMIT;\n"]))
    return "\n".join(lines)


def run_steps(alias: str, steps: list[Step]) -> list[str]:
    """Take each step that can be taken, and return what went wrong with the others."""
    connection, failures = connections[alias], []
    for step in steps:
        try:
            with transaction.atomic(alias), connection.cursor() as cursor:
                # A setting that was changed through Django's cursor would join the connection's keys.
                with connection.wrap_database_errors:
                    cursor.cursor.execute(step.take_locks())
                for statement in step.statements:
                    cursor.execute(statement)
        except Error as error:
            failures.append(f"{step.description}: " + str(error).partition("\n")[0])
    return failures
