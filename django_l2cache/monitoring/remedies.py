"""What to do about each reason for which a read is not cached."""

from django.utils.translation import gettext, gettext_noop

from ..core import mismatches
from ..core.reasons import DESCRIPTIONS, Reason
from ..stores.leases import lease

AS_ASKED = gettext_noop("The code asks for this. Remove the call if a cached result would do.")
INTENDED = gettext_noop("Nothing: this read has to reach the database.")
ASK_WHY = gettext_noop("To examine one page, run manage.py l2cache why URL.")

REMEDIES = {
    Reason.DISABLED: gettext_noop("Set ENABLED to True."),
    Reason.PAUSED: gettext_noop("Run manage.py l2cache resume, or resume the cache in the admin."),
    Reason.NO_NAMESPACE: gettext_noop("Add the model to the MODELS of a namespace."),
    Reason.NOT_OPTED_IN: gettext_noop("Call cache() on the queryset, or set USE_CACHE to True."),
    Reason.UNTESTED_DJANGO: gettext_noop("Upgrade django_l2cache to a release that knows this Django."),
    Reason.NOCACHE: AS_ASKED,
    Reason.BYPASS: AS_ASKED,
    Reason.ALWAYS_FRESH: INTENDED,
    Reason.LOCKING: INTENDED,
    Reason.UNTRACKED_TABLE: gettext_noop(
        "Add the table's model to a namespace. One with SIZE 0 tracks its writes and stores nothing."
    ),
    Reason.UNMANAGED_MODEL: gettext_noop(
        "Name the models behind it in DEPENDS_ON, or set FLUSH_SCOPE to 'namespace'."
    ),
    Reason.NONDETERMINISTIC: gettext_noop(
        "If its result depends only on its arguments, add it to DETERMINISTIC_FUNCTIONS. "
        "Otherwise work the value out in Python and pass it as a parameter."
    ),
    Reason.UNKNOWN_SQL: gettext_noop("Write the part in extra() or RawSQL with the ORM's expressions."),
    Reason.PARAMETER: gettext_noop("Pass a plain value, such as a string, number, date or UUID."),
    Reason.LARGE_QUERY: gettext_noop("Replace the long list with a subquery, or send it in batches."),
    Reason.LARGE_RESULT: gettext_noop("Select fewer rows or columns, or raise MAX_ENTRY_BYTES."),
    Reason.UNCOPYABLE: gettext_noop("Return plain data, or values that can be pickled."),
    Reason.ISOLATION: gettext_noop(
        "Read outside the transaction, or at READ COMMITTED or REPEATABLE READ if that level would do."
    ),
    Reason.SNAPSHOT: gettext_noop("Keep transactions short, or use READ COMMITTED."),
    Reason.CONNECTION_STATE: gettext_noop(
        "Finish open cursors and broken transactions first, and set session state with plain SET statements."
    ),
    Reason.WRITE_IN_PROGRESS: gettext_noop(
        "Nothing, if it is rare. If not, the table is written too often or too slowly to be worth caching."
    ),
    Reason.REPLICA_LAG: gettext_noop("Lower REPLICA_LAG if the replicas catch up sooner than that."),
    Reason.UNSUPPORTED_DATABASE: gettext_noop("Only PostgreSQL, MySQL, MariaDB and SQLite can be cached."),
    Reason.STORE_UNAVAILABLE: gettext_noop(
        "Look at the store's health in the overview. Caching resumes by itself when the store is back."
    ),
    Reason.CACHE_ERROR: gettext_noop("The logger 'django_l2cache' has the traceback."),
    Reason.EMPTY: gettext_noop("Nothing: it costs no query."),
    Reason.BODY_WRITES: gettext_noop(
        "Move the write out of the function, fragment or view, or EXCLUDE the page."
    ),
    Reason.RAW_SQL: gettext_noop("Use querysets in the cached code, or move this read out of it."),
    Reason.CSRF_TOKEN: gettext_noop("Move the part that uses it out of the function, fragment or page."),
    Reason.OTHER_STORE: lease.REMEDY,
    Reason.NEVER_REPEATED: gettext_noop("Nothing, unless a value in it, such as the time, can be rounded."),
    Reason.NO_TRIGGERS: gettext_noop(
        "Run manage.py migrate or manage.py l2cache install, as the owner of the tables."
    ),
    Reason.UNKNOWN_ORIGIN: gettext_noop("Pass the queryset unevaluated, or name its models in depends_on."),
    Reason.INEXACT_ARGUMENT: gettext_noop(
        "Pass plain values or saved instances, or move the use of this one out of the cached code."
    ),
    Reason.SIDE_EFFECT: gettext_noop(
        "Move that step out of the cached code. In a fragment, a with tag keeps a variable inside."
    ),
    Reason.CLOCK: gettext_noop("Give the decorator, the tag or PAGES a timeout, or the response a max-age."),
    Reason.CACHE_FILL: gettext_noop(
        "Nothing, if it is rare: the next run finds the key, and is stored. If not, keep the key for longer."
    ),
    Reason.CACHE_WRITE: gettext_noop(
        "Move that use of Django's cache out of the cached code. "
        "It may read keys, and fill those that it found missing."
    ),
    Reason.PENDING_WORK: gettext_noop(
        "Wait for that work without a time limit, or move it out of the cached code."
    ),
    Reason.PAGE_REQUEST: ASK_WHY,
    Reason.PAGE_RESPONSE: ASK_WHY,
}


def cause(reason: str, detail: str) -> str:
    """Word a reason in the active language. Another release may have reported one that this one lacks."""
    return gettext(DESCRIPTIONS[Reason(reason)]).format(detail) if reason in DESCRIPTIONS else reason


def remedy(reason: str) -> str:
    return gettext(REMEDIES[Reason(reason)]) if reason in REMEDIES else ""


def explain_mismatch(name: str) -> tuple[str, str]:
    """Return the description of a likely cause, and its remedy."""
    if name not in mismatches.DESCRIPTIONS:
        return name, ""
    likely_cause = mismatches.Cause(name)
    return gettext(mismatches.DESCRIPTIONS[likely_cause]), gettext(mismatches.REMEDIES[likely_cause])
