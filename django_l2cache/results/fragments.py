"""What the tags for Django's templates and for Jinja2 have in common."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from django.urls import get_script_prefix, get_urlconf
from django.utils import timezone, translation

from ..querysets.mixin import checked_timeout
from .arguments import Arguments, NoExactKey
from .calls import Call, Inputs, Site
from .secrets import NAMES, Secret

OPTIONS = ("timeout", "depends_on")


def fragment_call(
    site: Site,
    vary: Iterable[object],
    options: Mapping[str, object],
    rendering: tuple[object, ...],
    variable: Callable[[str], Any],
    request: object,
) -> Call:
    """`rendering` is what else decides the text. Raise ValueError for a mistake in the tag."""
    arguments = Arguments()
    try:
        params = tuple([arguments.encode(value) for value in vary])
    except NoExactKey as error:
        raise ValueError(f"cannot vary on {error}. Give it plain values or instances.") from None
    if "timeout" in options:
        site = site._replace(timeout=checked_timeout(options["timeout"]))

    def secrets() -> list[Secret]:
        return [(variable(name), why) for name, why in NAMES.items()]

    params += (("rendering", repr((*active_settings(), *rendering))),)
    depends_on = options.get("depends_on")
    return Call(site, Inputs(params, arguments.instances, arguments.holders, depends_on, [request], secrets))


def active_settings() -> tuple[str | None, str, str, str]:
    """Return the language, the time zone, and what decides the URLs that reverse() gives."""
    zone = str(timezone.get_current_timezone())
    return translation.get_language(), zone, get_script_prefix(), str(get_urlconf() or "")
