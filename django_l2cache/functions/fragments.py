"""What the tags for Django's templates and for Jinja2 have in common."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..orm.mixin import checked_timeout
from .arguments import instances_in_any
from .calls import CacheTarget, Inputs
from .contents import evaluate_lazy
from .keyed_calls import KeyedCall
from .secrets import NAMES

OPTIONS = ("timeout", "depends_on")


class Surroundings(NamedTuple):
    """What a fragment finds where it is rendered."""

    settings: tuple[object, ...]  # What else decides the text, such as the engine and autoescaping.
    variables: Mapping[str, object]  # To look one up counts as a read by any fragment around this one.
    peek: Callable[[str], object]  # Returns a variable without that.
    request: object


def fragment_call(
    target: CacheTarget, listed: Mapping[str, object], options: Mapping[str, object], around: Surroundings
) -> KeyedCall:
    """A mistake raises ValueError."""
    if "timeout" in options:
        target = target._replace(timeout=checked_timeout(options["timeout"]))
    inputs = Inputs(
        params=(("rendering", around.settings),),
        instances=instances_in_any(listed.values()),
        depends_on=options.get("depends_on"),
        unkeyed=[around.request],
        secrets=lambda: [(around.peek(name), why) for name, why in NAMES.items()],
    )
    return KeyedCall(target, inputs, listed, around.variables, evaluate_lazy)
