"""Why the audit may find that a hit differs from the truth."""

from enum import StrEnum

from .reasons import gettext_noop


class Cause(StrEnum):
    OUTSIDE_WRITE = "outside_write"
    VARYING_QUERY = "varying_query"
    UNRECORDED_INPUT = "unrecorded_input"
    FAST_PATH = "fast_path"


DESCRIPTIONS = {
    Cause.OUTSIDE_WRITE: gettext_noop(
        "Its rows have changed without the cache being told, most likely by a write from outside Django."
    ),
    Cause.VARYING_QUERY: gettext_noop(
        "Its rows have changed without a write, so the query depends on something besides its tables."
    ),
    Cause.UNRECORDED_INPUT: gettext_noop(
        "It made another result from the same rows, so it reads something that the cache does not see, "
        "such as a global variable, a file or a random number."
    ),
    Cause.FAST_PATH: gettext_noop("A fast path did not do what Django does, and has turned itself off."),
}
REMEDIES = {
    Cause.OUTSIDE_WRITE: gettext_noop(
        "On PostgreSQL, set VERSION_STORE to 'database'. Otherwise run manage.py l2cache invalidate after "
        "such a write, or exclude the model."
    ),
    Cause.VARYING_QUERY: gettext_noop(
        "Check DETERMINISTIC_FUNCTIONS and DEPENDS_ON. If the rows depend on the connection, set VARY."
    ),
    Cause.UNRECORDED_INPUT: gettext_noop(
        "Pass that value as an argument, give the code a timeout of its own, or do not cache it."
    ),
    Cause.FAST_PATH: gettext_noop("Set FAST_PATHS to False, and report the query as a fault of the cache."),
}
