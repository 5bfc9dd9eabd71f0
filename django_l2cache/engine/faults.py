"""A fault in the cache never changes a result: the read goes to the database."""

import logging

from ..core.reasons import Bypass, Reason
from ..stores.base import StoreError
from ..utils.interrupts import reraise_interrupt

logger = logging.getLogger("django_l2cache")


def as_bypass(error: Exception) -> Bypass:
    """Turn any fault of the cache into a reason to ask the database. An interruption is raised again."""
    reraise_interrupt(error)
    if isinstance(error, Bypass):
        return error
    if isinstance(error, StoreError):
        return Bypass(Reason.STORE_UNAVAILABLE)
    logger.error("A fault in the cache sent a read to the database.", exc_info=error)
    return Bypass(Reason.CACHE_ERROR, type(error).__name__)
