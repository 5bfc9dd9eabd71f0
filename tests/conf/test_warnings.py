"""Settings that are valid but seldom meant give a warning, and the project still runs."""

from datetime import timedelta

import pytest
from django.conf import settings
from django.core import checks
from django.test import override_settings

from django_l2cache import stats
from django_l2cache.checks.settings import check_models
from tests.support.checks import messages

BOOKS = {"MODELS": ["testapp.Book"]}
SETTING = {"NAMESPACES": {"shelf": BOOKS}}


@pytest.mark.parametrize(
    ("check_id", "namespace", "more", "words"),
    [
        ("W022", {}, {}, "Give it MODELS"),
        ("W022", {"MODELS": []}, {}, "'shelf' has no models"),
        ("W023", {**BOOKS, "TIMEOUT": 0}, {}, "None for no limit"),
        ("W023", {**BOOKS, "TIMEOUT": timedelta(0)}, {}, "['shelf']['TIMEOUT'] is 0"),
        ("W023", BOOKS, {"PAGES": {"NAMESPACE": "shelf", "TIMEOUT": 0}}, "['PAGES']['TIMEOUT'] is 0"),
        ("W024", {**BOOKS, "MAX_BYTES": 64}, {}, "64 * 1024 * 1024"),
        ("W024", {**BOOKS, "MAX_ENTRY_BYTES": 4}, {}, "MAX_ENTRY_BYTES"),
        ("W025", BOOKS, {"VERSION_STORE": "file", "REDIS_URL": "redis://127.0.0.1"}, "not used"),
    ],
)
def test_a_doubt_is_a_warning(configure, check_id, namespace, more, words):
    configure({"shelf": namespace}, **more)
    assert words in messages()[check_id]
    assert list(stats()) == ["shelf"]


@pytest.mark.parametrize(
    "namespace", [{"MODELS": ["messages"]}, {"MODELS": ["sessions"], "EXCLUDE": ["sessions.Session"]}]
)
def test_patterns_that_match_no_model(configure, namespace):
    configure({"shelf": namespace, "books": BOOKS})
    [warning] = check_models()
    assert (warning.id, warning.msg) == ("django_l2cache.W022", "The namespace 'shelf' has no models.")
    assert check_models in checks.registry.registry.get_checks()


def test_a_namespace_for_pages_or_for_others_to_refer_to_needs_no_models(configure):
    configure(
        {"site": {}, "owner": {}, "shelf": {**BOOKS, "CACHE_REF": "owner"}}, PAGES={"NAMESPACE": "site"}
    )
    assert "W022" not in messages()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, {}) for name in ("L2_CACHE", "L2CACHES", "L2CAHCE", "DJANGO_L2CACHE", "L2CACHE_CONFIG")),
        ("QUERY_CACHE", SETTING),
        ("L2CACHE_NAMESPACES", SETTING["NAMESPACES"]),
    ],
)
def test_a_misnamed_setting(name, value):
    with override_settings(**{name: value}):
        del settings.L2CACHE
        found = messages()
    assert list(found) == ["W020"]
    assert f"setting {name}." in found["W020"]


def test_a_setting_in_lower_case(monkeypatch):
    monkeypatch.setattr("tests.settings.l2cache", SETTING, raising=False)
    with override_settings():
        del settings.L2CACHE
        assert "Did you mean L2CACHE?" in messages()["W020"]


def test_a_missing_setting_points_to_the_advice():
    with override_settings(CACHEOPS={}, CACHE={}):
        del settings.L2CACHE
        found = messages()
    assert list(found) == ["W021"]
    assert "l2cache advise" in found["W021"]


@pytest.mark.parametrize(
    ("name", "value", "option"),
    [
        ("L2_CACHE", {"ENABLED": False}, {"ENABLED": False}),
        ("L2_CACHE_ENABLED", False, {"ENABLED": False}),
        ("L2CACHE_SIZE", 5, {"namespaces": {"shelf": {**BOOKS, "SIZE": 5}}}),
    ],
)
def test_a_misnamed_setting_beside_the_right_one(configure, name, value, option):
    for given, expected in (({}, ["W020"]), (option, [])):
        configure(**{"namespaces": {"shelf": BOOKS}, **given})
        with override_settings(**{name: value}):
            assert list(messages()) == expected


def test_the_command_that_gives_the_advice_is_not_pointed_to_itself(monkeypatch):
    monkeypatch.setattr("sys.argv", ["manage.py", "l2cache", "advise"])
    with override_settings():
        del settings.L2CACHE
        assert messages() == {}


def test_an_option_as_a_setting_of_its_own():
    with override_settings(L2CACHE_ENABLED=False):
        assert "L2CACHE = {'ENABLED': ...}" in messages()["W020"]
    with override_settings(L2CACHE_ENABLED=False, L2CACHE={**settings.L2CACHE, "ENABLED": False}):
        assert messages() == {}


@pytest.mark.parametrize(
    ("pages", "position", "expected"),
    [(True, 0, []), (True, 1, ["W027"]), (True, None, ["W026"]), (False, 0, ["E017"])],
)
def test_pages_and_their_middleware_go_together(configure, pages, position, expected):
    configure(PAGES={"NAMESPACE": "library"} if pages else None)
    middleware = list(settings.MIDDLEWARE)
    if position is not None:
        middleware.insert(position, "django_l2cache.middleware.PageCacheMiddleware")
    with override_settings(MIDDLEWARE=middleware):
        assert list(messages()) == expected
