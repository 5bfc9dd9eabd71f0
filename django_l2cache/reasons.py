from enum import StrEnum


class Reason(StrEnum):
    """Why a read went to the database, or its result was not stored. The values are keys of `bypasses`."""

    DISABLED = "disabled"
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
    STORE_UNAVAILABLE = "store_unavailable"
    CACHE_ERROR = "cache_error"
    EMPTY = "empty"
    BODY_WRITES = "body_writes"
    RAW_SQL = "raw_sql"
    CSRF_TOKEN = "csrf_token"


class Bypass(Exception):
    """Raised inside the cache to send a read to the database. It never reaches the caller."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        self.reason = reason
        self.detail = detail  # A table, function or type; never a parameter's value.

    def __str__(self) -> str:
        return DESCRIPTIONS[self.reason].format(self.detail)


DESCRIPTIONS = {
    Reason.DISABLED: "ENABLED is False",
    Reason.NO_NAMESPACE: "{} is in no namespace",
    Reason.NOT_OPTED_IN: "USE_CACHE is False and the queryset is not marked cache()",
    Reason.NOCACHE: "the queryset is marked nocache()",
    Reason.BYPASS: "it runs inside bypass()",
    Reason.ALWAYS_FRESH: "{} always reads from the database",
    Reason.LOCKING: "it locks rows",
    Reason.UNTRACKED_TABLE: "it reads {}, which is in no namespace",
    Reason.UNMANAGED_MODEL: "it reads {}, which is unmanaged and may be a view, without DEPENDS_ON",
    Reason.NONDETERMINISTIC: "it uses {}, which is not known to be deterministic",
    Reason.UNKNOWN_SQL: "its SQL is not a single plain SELECT",
    Reason.PARAMETER: "a parameter of type {} has no exact key",
    Reason.LARGE_QUERY: "its SQL or its parameters are too large",
    Reason.LARGE_RESULT: "its result is larger than MAX_ENTRY_BYTES",
    Reason.UNCOPYABLE: "its result cannot be pickled",
    Reason.ISOLATION: "the isolation level is {}",
    Reason.SNAPSHOT: "a table has changed since the transaction's snapshot",
    Reason.CONNECTION_STATE: "the connection {}",
    Reason.WRITE_IN_PROGRESS: "a write to one of its tables is being committed",
    Reason.REPLICA_LAG: "the replica may not have a recent write yet",
    Reason.UNSUPPORTED_DATABASE: "{} databases are not supported",
    Reason.STORE_UNAVAILABLE: "the version store is unavailable",
    Reason.CACHE_ERROR: "the cache raised {}",
    Reason.EMPTY: "it can match no rows, so Django runs no query",
    Reason.BODY_WRITES: "its body writes, or reads what its transaction wrote",
    Reason.RAW_SQL: "its body runs raw SQL or iterator()",
    Reason.CSRF_TOKEN: "it uses the CSRF token",
}
