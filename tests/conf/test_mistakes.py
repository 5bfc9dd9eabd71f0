"""Each mistake in L2CACHE is a system check that says where it is and what to do."""

import os
import subprocess
import sys
from datetime import timedelta

import pytest
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.test import override_settings

import django_l2cache
from tests.support.checks import messages
from tests.support.own_caches import PATH
from tests.support.threads import PATIENCE


def namespaces(**each):
    return {"NAMESPACES": each}


def namespace(**options):
    return namespaces(shelf={"MODELS": ["testapp.Book"], **options})


def check(value):
    full = {**settings.TEST_STORE_SETTINGS, **value} if isinstance(value, dict) else value
    with override_settings(L2CACHE=full):
        return messages()


MISTAKES = [
    ("E001", ["testapp"], "dictionary"),
    ("E001", {"NAMESPACES": ["testapp"]}, "dictionary"),
    ("E001", namespaces(shelf=["testapp"]), "'shelf'"),
    ("E001", {"ENABLED": "yes"}, "True or False"),
    ("E001", {"LOCAL_CACHE_SCOPE": "session"}, "'request' or 'statement'"),
    ("E001", {"VALIDATE": None}, "'query' or 'request'"),
    ("E001", {"ON_STORE_ERROR": "ignore"}, "'continue' or 'raise'"),
    ("E001", {"VERSIONS_DIR": "relative/path"}, "absolute path"),
    ("E001", {"REDIS_URL": "localhost:6379"}, "redis://"),
    ("E001", {"REDIS_URL": ""}, "is empty"),
    ("E001", {"REDIS_URL": " "}, "os.environ.get('REDIS_URL') or None"),
    ("E001", {"VERSIONS_DIR": ""}, "use None"),
    ("E001", {"VERSION_STORE": "postgres"}, "'file' or 'redis' or 'database'"),
    ("E001", {"NAMESPACES": {"MODELS": ["testapp"]}}, "Each namespace has a name"),
    ("E002", {"TIMEOUT": 60}, "option of each namespace"),
    ("E002", {"MODELS": ["testapp"]}, "option of each namespace"),
    ("E002", {"shelf": {"MODELS": ["testapp"]}}, "goes inside NAMESPACES"),
    ("E002", namespace(MAX_ENTRIES=5), "Did you mean 'SIZE'?"),
    ("E002", {"REDIS_OPTIONS": {"PASSWORD": "x"}}, "Did you mean 'password'?"),
    ("E002", {"SENTINELS": []}, "belongs in L2CACHE['REDIS_OPTIONS']"),
    ("E002", namespace(REDIS_URL="redis://127.0.0.1"), "top level"),
    ("E016", {**namespace(), "PAGES": {}}, "has no NAMESPACE"),
    ("E016", {**namespace(), "PAGES": {"NAMESPACE": "shelve"}}, "Did you mean 'shelf'?"),
    ("E001", {**namespace(), "PAGES": {"NAMESPACE": "shelf", "EXCLUDE": ["*.pdf"]}}, "regular expressions"),
    ("E015", {"VERSION_STORE": "redis", "REDIS_URL": None}, "no REDIS_URL"),
    ("E001", {"KEY_PREFIX": ""}, "not empty"),
    ("E001", {"REPLICA_LAG": -1}, "0 or more"),
    ("E001", {"DEPENDS_ON": {"testapp.BookTitle": "testapp.Book"}}, "list of strings"),
    ("E001", {"DETERMINISTIC_FUNCTIONS": "soundex"}, "list of strings"),
    ("E001", namespace(MODELS="testapp.Book"), "list of strings"),
    ("E001", namespace(EXCLUDE=[None]), "list of strings"),
    ("E001", namespace(SIZE=-1), "SIZE"),
    ("E001", namespace(SIZE="100"), "whole number"),
    ("E001", namespace(SIZE=True), "whole number"),
    ("E001", namespace(MAX_BYTES=0), "1 or more"),
    ("E001", namespace(MAX_ENTRY_BYTES=1.5), "whole number"),
    ("E001", namespace(TIMEOUT="5m"), "timedelta"),
    ("E001", namespace(TIMEOUT=float("nan")), "TIMEOUT"),
    ("E001", namespace(FLUSH_INTERVAL=timedelta(0)), "more than 0"),
    ("E001", namespace(BLOCKING_TIMEOUT=None), "BLOCKING_TIMEOUT"),
    ("E001", namespace(READ_ONLY=1), "True or False"),
    ("E001", namespace(EVICTION="LFU"), "'LRU', 'FIFO', 'SOFT', 'WEAK'"),
    ("E001", namespace(FLUSH_SCOPE="table"), "'auto' or 'namespace'"),
    ("E001", namespace(DECORATORS=f"{PATH}.Journal"), "list of dotted paths"),
    ("E001", namespace(CACHE_REF=["other"]), "CACHE_REF"),
    ("E002", {"NAMESPACE": {}}, "Did you mean 'NAMESPACES'?"),
    ("E002", {"enabled": True}, "Did you mean 'ENABLED'?"),
    ("E002", {7: True}, "Choose from"),
    ("E002", namespace(TIMEOUTS=5), "Did you mean 'TIMEOUT'?"),
    ("E002", namespace(OPTIONS={"colour": "red"}), "'colour'"),
    ("E002", namespace(TYPE=f"{PATH}.ListStore", OPTIONS={"lable": "x"}), "'lable'"),
    ("E003", namespace(MODELS=["testapp.Boook"]), "Did you mean 'testapp.Book'?"),
    ("E003", namespace(MODELS=["tests.testapp"]), "Did you mean 'testapp'?"),
    ("E003", namespace(EXCLUDE=["zzz"]), "installed"),
    ("E003", {"DEPENDS_ON": {"testapp.BookTitle": ["testapp.Boks"]}}, "DEPENDS_ON"),
    ("E003", {"DEPENDS_ON": {"testapp": ["testapp.Book"]}}, "DEPENDS_ON"),
    ("E004", namespaces(a={"MODELS": ["testapp.Book"]}, b={"MODELS": ["TESTAPP.book"]}), "'a' and 'b'"),
    ("E004", namespaces(a={"MODELS": ["auth"]}, b={"MODELS": ["auth"]}), "auth.User"),
    ("E004", namespaces(a={"MODELS": ["*"]}, b={"MODELS": ["*"]}), "'a' and 'b'"),
    ("E005", namespaces(catalog={}, b={"CACHE_REF": "catalogue"}), "Did you mean 'catalog'?"),
    ("E006", namespace(CACHE_REF="shelf"), "shelf -> shelf"),
    ("E006", namespaces(c={"CACHE_REF": "a"}, a={"CACHE_REF": "b"}, b={"CACHE_REF": "a"}), "a -> b -> a"),
    ("E007", namespaces(a={}, b={"CACHE_REF": "a", "SIZE": 5, "BLOCKING": True}), "BLOCKING, SIZE"),
    ("E008", namespace(TYPE="no.such.Store"), "No module named 'no'"),
    ("E008", namespace(EVICTION=f"{PATH}.Missing"), "Missing"),
    ("E008", namespace(DECORATORS=[f"{PATH}.PATH"]), "class or function"),
    ("E008", namespace(TYPE=".relative.Store"), "dotted path"),
    ("E008", namespace(TYPE=f"{PATH}.Journal"), "Journal"),
    ("E008", namespace(TYPE="builtins.dict"), "Cache"),
    ("E008", namespace(DECORATORS=[f"{PATH}.Broken"]), "method"),
    ("E008", {"VARY": "tenant"}, "dotted path"),
    ("E011", {"REPLICAS": {"othr": "default"}}, "Did you mean 'other'?"),
    ("E011", {"REPLICAS": {"other": "other"}}, "both as a replica and as a primary"),
]


@pytest.mark.parametrize(("check_id", "value", "words"), MISTAKES)
def test_a_mistake_is_reported(check_id, value, words):
    found = check(value)
    assert list(found) == [check_id]
    assert words in found[check_id]


@pytest.mark.parametrize(
    "value",
    [
        {},
        namespace(MODELS=("TestApp.BOOK", "AUTH"), EVICTION="fifo", FLUSH_SCOPE="NameSpace"),
        namespace(TIMEOUT=timedelta(minutes=5), FLUSH_INTERVAL=0.5, SIZE=0),
        namespace(TIMEOUT=None, FLUSH_INTERVAL=None, CACHE_REF=None),
        namespace(TYPE=f"{PATH}.ListStore", OPTIONS={"LABEL": "x"}),
        namespaces(a={"MODELS": ["auth"], "CACHE_REF": "b", "USE_CACHE": False}, b={"CACHE_REF": "c"}, c={}),
        namespaces(a={"MODELS": ["*"]}, b={"MODELS": ["testapp"]}, c={"MODELS": ["testapp.Book"]}),
        namespaces(a={"MODELS": ["testapp.Book"]}, b={"MODELS": ["testapp.Tag"]}),
    ],
)
def test_right_settings_pass(value):
    assert check(value) == {}


def test_all_mistakes_show_at_once():
    value = {"ENABLE": True, **namespace(SIZE="big", MODELS=["nowhere"], TYPE="no.Such")}
    assert sorted(check(value)) == ["E001", "E002", "E003", "E008"]


def test_a_password_stays_out_of_the_message():
    found = check({"REDIS_URL": "redsi://user:hunter2@localhost"})
    assert "REDIS_URL" in found["E001"] and "hunter2" not in found["E001"]


def test_a_missing_redis_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "redis", None)
    assert "django-l2cache[redis]" in check({"REDIS_URL": "redis://127.0.0.1"})["E010"]


def test_an_unusable_versions_directory_is_an_error_and_never_a_private_store(tmp_path):
    (tmp_path / "a file").touch()
    with override_settings(L2CACHE={**namespace(), "VERSIONS_DIR": tmp_path / "a file" / "versions"}):
        assert "VERSIONS_DIR" in messages()["E009"]
        with pytest.raises(ImproperlyConfigured, match="a file"):
            django_l2cache.stats()


def test_the_deployment_check_warns_of_a_second_host_without_redis():
    found = messages(include_deployment_checks=True)
    assert ("REDIS_URL" in found.get("W001", "")) == (settings.TEST_STORE == "file")
    assert messages() == {}


@pytest.fixture
def run_in_a_project_with_a_typo(tmp_path):
    (tmp_path / "typo_settings.py").write_text(
        "SECRET_KEY = 'x'\nINSTALLED_APPS = ['django_l2cache']\nL2CACHE = {'NAMESPACE': {}}\n"
    )
    path = os.pathsep.join([str(tmp_path), *sys.path])
    environment = {**os.environ, "PYTHONPATH": path, "DJANGO_SETTINGS_MODULE": "typo_settings"}
    return lambda *arguments: subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=PATIENCE
    )


@pytest.mark.vendor("sqlite")
@pytest.mark.store("file")
@pytest.mark.parametrize("kind", ["wsgi", "asgi"])
def test_a_server_that_runs_no_checks_refuses_to_start(run_in_a_project_with_a_typo, kind):
    result = run_in_a_project_with_a_typo(
        "-c", f"from django.core import {kind}; {kind}.get_{kind}_application()"
    )
    assert result.returncode != 0
    assert "ImproperlyConfigured" in result.stderr and "Did you mean 'NAMESPACES'?" in result.stderr


@pytest.mark.vendor("sqlite")
@pytest.mark.store("file")
def test_the_check_command_reports_a_mistake_without_a_traceback(run_in_a_project_with_a_typo):
    result = run_in_a_project_with_a_typo("-m", "django", "check")
    assert result.returncode != 0
    assert "l2cache.E002" in result.stderr and "Traceback" not in result.stderr
