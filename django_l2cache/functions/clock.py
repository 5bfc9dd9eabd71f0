"""Sees cached code read the clock. Python's own clocks are not watched, since logging reads them too."""

import datetime
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, NamedTuple

from django.conf import settings
from django.core.signing import TimestampSigner
from django.template.defaulttags import NowNode
from django.utils import timezone

from ..engine.recorder import record_clock, record_input
from ..utils.patches import Feature, Method, patch

DATE_FORMAT_LETTERS = frozenset("bdDEFjlLmMnNoStwWyYz")


class Today(NamedTuple):
    """An input: the date in one time zone."""

    zone: datetime.tzinfo | None
    date: str

    @classmethod
    def read(cls, zone: datetime.tzinfo | None) -> "Today":
        return cls(zone, datetime.datetime.now(zone).date().isoformat())

    def is_unchanged(self) -> bool:
        return self == self.read(self.zone)

    def describe(self) -> list[str]:
        return ["today's date"]


def see_now(now: Method) -> Method:
    """Sees cached code call timezone.now()."""

    def now_seen() -> object:
        record_clock("timezone.now()")
        return now()

    return now_seen


def add_hook(missing: None) -> Method:
    """Sees cached code call timezone.now(), and then runs Django's own code for that function."""
    return see_now(_djangos_now)


def call_hook(code: CodeType) -> CodeType:
    """Has timezone.now() call that hook. Modules import the function by name, so it cannot be replaced."""

    def now() -> object:
        return globals()["_l2cache_now"]()  # These will be the globals of Django's module.

    return now.__code__


if getattr(timezone.now, "__globals__", None) is vars(timezone):
    _djangos_now = FunctionType(timezone.now.__code__, vars(timezone))
    patch(timezone, "_l2cache_now", feature=Feature.CACHED_CODE)(add_hook)
    patch(timezone.now, "__code__", feature=Feature.CACHED_CODE)(call_hook)
else:  # The project has put a function of its own there.
    patch(timezone, "now", feature=Feature.CACHED_CODE)(see_now)


@patch(TimestampSigner, "unsign", feature=Feature.CACHED_CODE)
def see_max_age(unsign: Method) -> Method:
    """Keeps a signed link from being served after it has expired."""

    def unsign_seen(signer: TimestampSigner, value: str, max_age: object = None) -> object:
        if max_age is not None:
            record_clock("a signature's max_age")
        return unsign(signer, value, max_age)

    return unsign_seen


@patch(TimestampSigner, "timestamp", feature=Feature.CACHED_CODE)
@patch("django.contrib.auth.tokens:PasswordResetTokenGenerator", "_now", feature=Feature.CACHED_CODE)
def see_timestamp(original: Method) -> Method:
    """Keeps a signature or token that tells its age from being handed out for ever."""

    def timestamp(signer: object) -> object:
        record_clock(f"a {type(signer).__name__}")
        return original(signer)

    return timestamp


@patch(NowNode, "render", feature=Feature.CACHED_CODE)
def see_now_tag(render: Method) -> Method:
    """Sees the now tag read the clock. A result that shows only the date holds until that date is over."""

    def render_seen(node: NowNode, context: object) -> object:
        if DATE_FORMAT_LETTERS.issuperset(sign for sign in node.format_string if sign.isalpha()):
            record_input(Today.read(timezone.get_current_timezone() if settings.USE_TZ else None))
        else:
            record_clock("the now tag")
        return render(node, context)

    return render_seen


class WatchedDatetime:
    """Stands for the class datetime in one of Django's modules."""

    def __init__(self, reader: str) -> None:
        self._reader = reader

    def __call__(self, *args: Any, **kwargs: Any) -> datetime.datetime:
        return datetime.datetime(*args, **kwargs)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, datetime.datetime)

    def now(self, zone: datetime.tzinfo | None = None) -> datetime.datetime:
        record_clock(self._reader)
        return datetime.datetime.now(zone)


@patch("django.utils.timesince", "datetime", feature=Feature.CACHED_CODE)
def see_age(module: object) -> SimpleNamespace:
    """Sees timesince() and timeuntil() read the clock, as functions or as filters."""
    return SimpleNamespace(**vars(module) | {"datetime": WatchedDatetime("timesince or timeuntil")})


@patch("django.contrib.humanize.templatetags.humanize", "datetime", feature=Feature.CACHED_CODE)
def see_natural_time(original: type) -> WatchedDatetime:
    """Sees the filters naturaltime and naturalday read the clock."""
    return WatchedDatetime("the filter naturaltime or naturalday")
