"""What the tags for Django's templates and for Jinja2 have in common."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from django.db.models import Model

from ..orm.mixin import checked_timeout
from .arguments import Arguments, NoExactKey
from .calls import CachedCall, CacheTarget, Inputs
from .secrets import NAMES, Secret

OPTIONS = ("timeout", "depends_on")
# A fragment that varies by `product.pk` is likely to show more of the product, and no query tells of that.
IDENTIFYING = ("pk", "id")


def fragment_call(
    target: CacheTarget,
    vary: Iterable[object],
    identified: Iterable[object],
    options: Mapping[str, object],
    rendering: tuple[object, ...],
    variable: Callable[[str], Any],
    request: object,
) -> CachedCall:
    """
    A mistake raises ValueError.

    `identified` has the objects whose `pk` or `id` is in `vary`. `rendering` is what else decides the text.
    """
    arguments = Arguments()
    try:
        params = tuple([arguments.encode(value) for value in vary])
    except NoExactKey as error:
        raise ValueError(f"cannot vary on {error}. Give it plain values or instances.") from None
    arguments.compared_by_value += [each for each in identified if isinstance(each, Model)]
    if "timeout" in options:
        target = target._replace(timeout=checked_timeout(options["timeout"]))

    def secrets() -> list[Secret]:
        return [(variable(name), why) for name, why in NAMES.items()]

    params += (("rendering", rendering),)
    depends_on = options.get("depends_on")
    return CachedCall(
        target,
        Inputs(params, arguments.instances, arguments.compared_by_value, depends_on, [request], secrets),
    )
