"""Gathers what the stores and the catalog have to say about the set-up."""

import logging
from collections.abc import Callable

from django.utils.translation import gettext as _

from ..core.reasons import Notice
from ..engine import catalog
from ..runtime import current
from ..stores.base import StoreError
from ..utils.interrupts import reraise_interrupt

logger = logging.getLogger("django_l2cache")


def read_notices() -> list[Notice]:
    """Ask each source, which may ask the databases. One that fails becomes a notice itself."""
    runtime = current()
    if not runtime.namespaces:
        return []
    sources: list[Callable[[], list[Notice]]] = [
        runtime.leases.notices,
        runtime.versions.notices,
        lambda: catalog.notices(runtime),
    ]
    found: list[Notice] = []
    for source in sources:
        try:
            found += source()
        except StoreError:  # That the store is away is shown already.
            continue
        except Exception as error:
            reraise_interrupt(error)
            logger.exception("The query cache's set-up could not be examined.")
            text = _("A part of the set-up could not be examined: %s.") % type(error).__name__
            found.append(Notice("not_examined", text, _("The logger 'django_l2cache' has the traceback.")))
    return list(dict.fromkeys(found))
