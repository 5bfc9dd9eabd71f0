"""REDIS_URL and REDIS_OPTIONS. No server is asked."""

import pytest

from django_l2cache.conf import parse
from django_l2cache.conf.redis import connection_arguments, describe, redis_doubts

pytest.importorskip("redis")

URL = "redis://:sesame@127.0.0.1"
TLS_URL = "rediss://:sesame@127.0.0.1"
SENTINELS = {"SENTINELS": ["127.0.0.1:26379"]}


@pytest.mark.parametrize(
    ("url", "options", "id", "words"),
    [
        (URL, {"TIMEOUT": 0}, "E001", "more than 0"),
        (URL, {"TIMOUT": 1}, "E002", "'TIMEOUT'"),
        (URL, {"socket_timeout": 1}, "E002", "'TIMEOUT'"),
        (URL, {"pasword": "sesame"}, "E002", "'password'"),
        (URL, {"cluster": True}, "E002", "'CLUSTER'"),
        (URL, {"decode_responses": True}, "E002", "decode_responses"),
        (URL, {"ssl_ca_certs": "ca.pem"}, "E002", "rediss://"),
        (URL, {"SENTINELS": ["127.0.0.1"]}, "E001", "host:port"),
        (URL, {"SENTINEL_PASSWORD": b"sesame"}, "E001", "SENTINEL_PASSWORD"),
        (URL, {**SENTINELS, "CLUSTER": True}, "E001", "both"),
        (f"{URL}/1", {"CLUSTER": True}, "E001", "database 0"),
        (f"{URL}/cache", {}, "E001", "database number"),
        (f"{URL}?db=cache", {}, "E001", "database number"),
        ("unix:///redis.sock", SENTINELS, "E001", "unix://"),
    ],
)
def test_a_mistake_is_named_without_the_password(url, options, id, words):
    config, [problem] = parse({"REDIS_URL": url, "REDIS_OPTIONS": options})
    assert problem.id == id
    assert words in problem.message + problem.hint
    assert "sesame" not in repr((problem, config, config.redis_options))


@pytest.mark.parametrize(
    ("url", "options", "location"),
    [
        (URL, {}, "redis://127.0.0.1:6379/0"),
        ("rediss://u:sesame@127.0.0.1:7/2", {"ssl_cert_reqs": "none"}, "rediss://127.0.0.1:7/2"),
        ("unix:///redis.sock?db=1&password=sesame", {}, "unix:///redis.sock?db=1"),
        ("redis://:sesame@MyMaster/1", SENTINELS, "redis://MyMaster/1 (Sentinel)"),
        (URL, {"CLUSTER": True}, "redis://127.0.0.1:6379 (Cluster)"),
    ],
)
def test_the_location_is_fit_to_show(url, options, location):
    config, problems = parse({"REDIS_URL": url, "REDIS_OPTIONS": options})
    assert not problems
    assert describe(connection_arguments(config), config.redis_options) == location


def test_options_win_over_the_url_and_other_libraries_arguments_are_passed_over():
    url = f"{URL}?socket_timeout=60&decode_responses=1"
    config, _ = parse({"REDIS_URL": url, "REDIS_OPTIONS": {"password": "new", "TIMEOUT": 2}})
    arguments = connection_arguments(config)
    assert (arguments["password"], arguments["socket_timeout"]) == ("new", 2)
    assert "decode_responses" not in arguments


@pytest.mark.parametrize(
    ("spelling", "meaning"),
    [
        ("CERT_REQUIRED", "required"),
        ("CERT_OPTIONAL", "optional"),
        ("CERT_NONE", "none"),
        ("ssl.CERT_REQUIRED", "required"),
        ("Required", "required"),
        ("2", "required"),
    ],
)
def test_celerys_spelling_of_cert_reqs_is_understood(spelling, meaning):
    in_url = {"REDIS_URL": f"{TLS_URL}?ssl_cert_reqs={spelling}"}
    for setting in (in_url, {"REDIS_URL": TLS_URL, "REDIS_OPTIONS": {"ssl_cert_reqs": spelling}}):
        config, problems = parse(setting)
        assert connection_arguments(config)["ssl_cert_reqs"] == meaning
        assert not [*problems, *redis_doubts(config)]


@pytest.mark.parametrize(
    ("url", "id", "words"),
    [
        (f"{TLS_URL}?ssl_cert_reqs=always", "W040", "'required'"),
        (f"{TLS_URL}?ssl_ca_cert=ca.pem", "W041", "'ssl_ca_certs'"),
        (f"{URL}?ssl_cert_reqs=CERT_REQUIRED", "W041", "rediss://"),
        (f"{URL}?ssl=true", "W041", "not encrypted"),
    ],
)
def test_a_tls_option_that_cannot_work_is_a_warning(url, id, words):
    config, problems = parse({"REDIS_URL": url})
    [forget_master] = redis_doubts(config)
    assert (problems, forget_master.id) == ([], id)
    assert words in forget_master.message + forget_master.hint
    assert "sesame" not in repr(forget_master)


@pytest.mark.parametrize("url", [None, URL, f"{URL}?ssl=False", f"{TLS_URL}?ssl=true"])
def test_a_url_that_says_what_it_does_raises_no_doubt(url):
    assert not list(redis_doubts(parse({"REDIS_URL": url})[0]))
