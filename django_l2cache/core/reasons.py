from enum import StrEnum
from typing import NamedTuple


class Reason(StrEnum):
    """Why a read went to the database, or its result was not stored. The values are keys of `bypasses`."""

    DISABLED = "disabled"
    PAUSED = "paused"
    NO_NAMESPACE = "no_namespace"
    NOT_OPTED_IN = "not_opted_in"
    NOCACHE = "nocache"
    BYPASS = "bypass"
    ALWAYS_FRESH = "always_fresh"
    LOCKING = "locking"
    UNTRACKED_TABLE = "untracked_table"
    UNMANAGED_MODEL = "unmanaged_model"
    NONDETERMINISTIC = "nondeterministic"
    UNKNOWN_SQL = "unknown_sql"
    PARAMETER = "parameter"
    LARGE_QUERY = "large_query"
    LARGE_RESULT = "large_result"
    UNCOPYABLE = "uncopyable"
    ISOLATION = "isolation"
    SNAPSHOT = "snapshot"
    CONNECTION_STATE = "connection_state"
    WRITE_IN_PROGRESS = "write_in_progress"
    REPLICA_LAG = "replica_lag"
    UNSUPPORTED_DATABASE = "unsupported_database"
    UNTESTED_DJANGO = "untested_django"
    STORE_UNAVAILABLE = "store_unavailable"
    CACHE_ERROR = "cache_error"
    EMPTY = "empty"
    BODY_WRITES = "body_writes"
    RAW_SQL = "raw_sql"
    CSRF_TOKEN = "csrf_token"
    OTHER_STORE = "other_store"
    NEVER_REPEATED = "never_repeated"
    NO_TRIGGERS = "no_triggers"
    UNKNOWN_ORIGIN = "unknown_origin"
    INEXACT_ARGUMENT = "inexact_argument"
    SIDE_EFFECT = "side_effect"
    CLOCK = "clock"
    CACHE_FILL = "cache_fill"
    CACHE_WRITE = "cache_write"
    PENDING_WORK = "pending_work"
    PAGE_REQUEST = "page_request"
    PAGE_RESPONSE = "page_response"


class Notice(NamedTuple):
    """Something about the set-up that costs hits, for the admin, the command and Prometheus to show."""

    kind: str  # A short key, fit for a metric's label.
    text: str
    remedy: str


class Bypass(Exception):
    """Raised inside the cache to send a read to the database. It never reaches the caller."""

    def __init__(self, reason: Reason, detail: str = "", location: str = "") -> None:
        self.reason = reason
        self.detail = detail  # A table, function or type; never a parameter's value.
        self.location = location  # For a refusal of cached code: the "file:line" at which it arose.

    def copy(self) -> "Bypass":
        """Raise a copy of one that is kept, which would otherwise keep its traceback and all its frames."""
        return Bypass(self.reason, self.detail, self.location)

    def __str__(self) -> str:
        return DESCRIPTIONS[self.reason].format(self.detail)


def gettext_noop(text: str) -> str:
    """Mark a text for the admin to translate. Django's own would need the settings at import."""
    return text


DESCRIPTIONS = {
    Reason.DISABLED: gettext_noop("ENABLED is False"),
    Reason.PAUSED: gettext_noop("the cache is paused"),
    Reason.NO_NAMESPACE: gettext_noop("{} is in no namespace"),
    Reason.NOT_OPTED_IN: gettext_noop("USE_CACHE is False and the queryset is not marked cache()"),
    Reason.NOCACHE: gettext_noop("the queryset is marked nocache()"),
    Reason.BYPASS: gettext_noop("it runs inside bypass()"),
    Reason.ALWAYS_FRESH: gettext_noop("{} always reads from the database"),
    Reason.LOCKING: gettext_noop("it locks rows"),
    Reason.UNTRACKED_TABLE: gettext_noop("it reads {}, which is in no namespace"),
    Reason.UNMANAGED_MODEL: gettext_noop(
        "it reads {}, which is unmanaged and may be a view, without DEPENDS_ON"
    ),
    Reason.NONDETERMINISTIC: gettext_noop("it uses {}, which is not known to be deterministic"),
    Reason.UNKNOWN_SQL: gettext_noop("its SQL is not a single plain SELECT"),
    Reason.PARAMETER: gettext_noop("a parameter of type {} has no exact key"),
    Reason.LARGE_QUERY: gettext_noop("its SQL or its parameters are too large"),
    Reason.LARGE_RESULT: gettext_noop("its result is larger than MAX_ENTRY_BYTES"),
    Reason.UNCOPYABLE: gettext_noop("its result cannot be pickled"),
    Reason.ISOLATION: gettext_noop("the isolation level is {}"),
    Reason.SNAPSHOT: gettext_noop("a table has changed since the transaction's snapshot"),
    Reason.CONNECTION_STATE: gettext_noop("the connection {}"),
    Reason.WRITE_IN_PROGRESS: gettext_noop("a write to one of its tables is being committed"),
    Reason.REPLICA_LAG: gettext_noop("the replica may not have a recent write yet"),
    Reason.UNSUPPORTED_DATABASE: gettext_noop("{} databases are not supported"),
    Reason.UNTESTED_DJANGO: gettext_noop("this release has not been tested on Django {}"),
    Reason.STORE_UNAVAILABLE: gettext_noop("the version store is unavailable"),
    Reason.CACHE_ERROR: gettext_noop("the cache raised {}"),
    Reason.EMPTY: gettext_noop("it can match no rows, so Django runs no query"),
    Reason.BODY_WRITES: gettext_noop("it writes, or reads uncommitted rows of another database"),
    Reason.RAW_SQL: gettext_noop("it runs raw SQL"),
    Reason.CSRF_TOKEN: gettext_noop("it uses {}, which differs between visitors"),
    Reason.OTHER_STORE: gettext_noop("processes with another version store use the database: {}"),
    Reason.NEVER_REPEATED: gettext_noop("its stored results were never read again"),
    Reason.NO_TRIGGERS: gettext_noop("the triggers on {} are missing or disabled"),
    Reason.UNKNOWN_ORIGIN: gettext_noop("it uses {}, which was loaded earlier from an unknown source"),
    Reason.INEXACT_ARGUMENT: gettext_noop("an input cannot be compared exactly: {}"),
    Reason.SIDE_EFFECT: gettext_noop("it {}, which a hit would not do"),
    Reason.CLOCK: gettext_noop("it reads the clock, through {}, and has no lifetime of its own"),
    Reason.CACHE_FILL: gettext_noop("it found {} missing and filled it"),
    Reason.CACHE_WRITE: gettext_noop("it calls {}, which a hit would not do"),
    Reason.PENDING_WORK: gettext_noop("it did not wait for {}"),
    Reason.PAGE_REQUEST: gettext_noop("the request {}"),
    Reason.PAGE_RESPONSE: gettext_noop("the response {}"),
}
