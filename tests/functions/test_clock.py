"""Cached code that reads the clock is stored only if it has a lifetime."""

import datetime
import logging

import pytest
import time_machine
from django.contrib.auth.models import User
from django.contrib.auth.tokens import default_token_generator
from django.core import signing
from django.template import Context, Engine
from django.utils import timezone
from django.utils.timesince import timesince
from django.utils.timezone import now as imported_early

from django_l2cache import cached, stats
from django_l2cache.engine.recorder import running_recorder, unrecorded
from tests.functions.test_cached import counting, reasons, refusals

# Nothing here depends on the database or the store, so one combination is enough.
pytestmark = [pytest.mark.usefixtures("library"), pytest.mark.vendor("sqlite"), pytest.mark.store("file")]

LIBRARIES = {
    "l2cache": "django_l2cache.templatetags.l2cache",
    "humanize": "django.contrib.humanize.templatetags.humanize",
}
LONG_AGO = datetime.datetime(2001, 1, 1, tzinfo=datetime.UTC)


def rendering(source):
    page = Engine(libraries=LIBRARIES).from_string("{% load l2cache humanize %}" + source)
    return lambda: page.render(Context({"then": LONG_AGO}))


SIGNED = signing.dumps(1)
READERS = {
    "timezone.now()": lambda: timezone.now().year,
    "timezone.now(), imported": imported_early,
    "timezone.now(), indirectly": timezone.localdate,
    "a signature's max_age": lambda: signing.loads(SIGNED, max_age=10**6),
    "a TimestampSigner": lambda: signing.dumps(1),
    "a PasswordResetTokenGenerator": lambda: default_token_generator.make_token(User(1, date_joined=None)),
    "the now tag": rendering('{% now "H:i" %}'),
    "timesince or timeuntil, filter since": rendering("{{ then|timesince }}"),
    "timesince or timeuntil, function": lambda: timesince(LONG_AGO.date()),
    "timesince or timeuntil, filter until": rendering("{{ then|timeuntil }}"),
    "the filter naturaltime or naturalday": rendering("{{ then|naturaltime }}"),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize(("options", "runs"), [({}, 2), ({"timeout": None}, 2), ({"timeout": 60}, 1)])
def test_the_clock_needs_a_lifetime(name, options, runs):
    function = counting(READERS[name], **options)
    function(), function()
    cause = f"it reads the clock, through {name.partition(',')[0]}, and has no lifetime of its own"
    assert (function.runs, refusals()) == (runs, {cause} if runs == 2 else set())


@pytest.mark.parametrize(
    "work",
    [
        lambda: logging.getLogger("shop").error("logged"),
        lambda: signing.loads(SIGNED),
        lambda: unrecorded(timezone.now),
        rendering("{{ then|timesince:then }}"),
    ],
)
def test_these_do_not_count(work):
    function = counting(work)
    assert (function(), function.runs) == (function(), 1)


def test_a_lifetime_covers_the_code_inside_and_bounds_the_code_around():
    unbounded, bounded = counting(timezone.now), counting(timezone.now, timeout=60)
    around_unbounded, around_bounded = counting(unbounded, timeout=60), counting(bounded)
    without_any = counting(unbounded)
    for function, runs in ((around_unbounded, 1), (around_bounded, 1), (without_any, 2)):
        function(), function()
        assert function.runs == runs


@pytest.mark.parametrize(("seconds", "runs"), [(60, 1), (0, 2)])
def test_a_lifetime_may_be_set_after_the_clock_was_read(seconds, runs):
    function = counting(lambda: (timezone.now(), running_recorder().set_lifetime(seconds)))
    function(), function()
    assert (function.runs, reasons()) == (runs, set())


def test_a_fragment_that_shows_the_year_lasts_for_the_day():
    render = rendering('{% l2cache "library" %}{% now "Y" %}{% endl2cache %}')
    with time_machine.travel(datetime.datetime(2030, 12, 31, 23, tzinfo=datetime.UTC)) as traveller:
        assert (render(), render(), stats()["library"].hits) == ("2030", "2030", 1)
        traveller.shift(datetime.timedelta(hours=2))
        assert render() == "2031"


def test_a_refusal_knows_its_line():
    def read():
        timezone.now()
        return running_recorder().why_not_stored().location

    line = read.__code__.co_firstlineno + 1
    assert cached("library")(read)().endswith(f"tests/functions/test_clock.py:{line}")
    render = rendering("\n\n{{ then|timesince }}")
    assert (
        cached("library")(lambda: render() and running_recorder().why_not_stored().location)() == "template:3"
    )
