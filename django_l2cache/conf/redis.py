"""Checks REDIS_URL and REDIS_OPTIONS, and turns them into arguments for redis-py's connections."""

import inspect
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from .options import Config, RedisOptions
from .problems import Problem, suggest

WHERE = "L2CACHE['REDIS_OPTIONS']"
TLS_HINT = "TLS needs a REDIS_URL that begins with rediss://."
# redis-py's other arguments concern timeouts, retries and the protocol, which the store must decide.
ARGUMENTS = {"username", "password", "credential_provider", "db", "client_name"}
TCP_ARGUMENTS = {"socket_keepalive", "socket_keepalive_options"}
# In the order of ssl.CERT_NONE, ssl.CERT_OPTIONAL and ssl.CERT_REQUIRED.
CERT_REQS = ("none", "optional", "required")


def redis_problems(config: Config) -> Iterator[Problem]:
    options = config.redis_options
    if config.redis_url is None:
        return
    if find_spec("redis") is None:
        hint = "Install the extra named 'redis': django-l2cache[redis]."
        yield Problem("E010", "L2CACHE['REDIS_URL'] is set, but redis-py is not installed.", hint)
        return
    try:
        arguments = connection_arguments(config)
    except ValueError:
        hint = "Use redis://host:6379/0, and percent-encode a password's punctuation."
        yield Problem("E001", "L2CACHE['REDIS_URL'] has a wrong database number or query value.", hint)
        return
    if options.cluster and options.sentinels:
        yield Problem("E001", f"{WHERE} sets both CLUSTER and SENTINELS.", "Keep one of them.")
    if (options.cluster or options.sentinels) and "path" in arguments:
        yield Problem("E001", "CLUSTER and SENTINELS cannot use a unix:// URL.", "Use redis:// or rediss://.")
    if options.cluster and arguments.get("db"):
        yield Problem("E001", "A Redis cluster has only database 0.", "Remove the number from REDIS_URL.")
    if not all(
        all(parts) and parts[2].isdecimal() for parts in (a.rpartition(":") for a in options.sentinels)
    ):
        yield Problem("E001", f"{WHERE}['SENTINELS'] has a wrong address.", "Use 'host:port'.")
    known = _accepted(arguments["connection_class"])
    for key in sorted(options.connection.keys() - known):
        if key.startswith("ssl") and not any(name.startswith("ssl") for name in known):
            hint = TLS_HINT
        elif "timeout" in key:
            hint = "Did you mean 'TIMEOUT'?"
        else:
            hint = suggest(key, known | {"SENTINELS", "SENTINEL_PASSWORD", "CLUSTER"})
        yield Problem("E002", f"{WHERE} has the unknown key {key!r}.", hint)


def redis_doubts(config: Config) -> Iterator[Problem]:
    """Warn of TLS options that cannot work as meant. The settings must have no problems."""
    if config.redis_url is None:
        return
    arguments = connection_arguments(config)
    known = [name for name in _accepted(arguments["connection_class"]) if name.startswith("ssl")]
    if arguments.get("ssl_cert_reqs") not in (None, 0, 1, 2, *CERT_REQS):
        message = f"Redis's ssl_cert_reqs is {arguments['ssl_cert_reqs']!r}, so no connection can be made."
        yield Problem("W040", message, "Use 'required', 'optional' or 'none'.")
    for key, value in parse_qsl(urlsplit(config.redis_url).query):
        if not key.startswith("ssl") or key in known:
            continue
        sets = f"L2CACHE['REDIS_URL'] sets {key!r}"
        if not known and value.lower() not in ("false", "0"):
            yield Problem("W041", f"{sets}, but its connections are not encrypted.", TLS_HINT)
        elif known and key != "ssl":
            yield Problem("W041", f"{sets}, which is ignored.", suggest(key, known))


def connection_arguments(config: Config) -> dict[str, Any]:
    """Under Sentinel, `host` is the name of the service."""
    import redis

    assert config.redis_url is not None
    options, url = config.redis_options, urlsplit(config.redis_url)
    from_url = redis.connection.parse_url(config.redis_url)
    given = {"connection_class": redis.Connection, **from_url, **options.connection}
    if isinstance(given.get("ssl_cert_reqs"), str):
        given["ssl_cert_reqs"] = _cert_reqs(given["ssl_cert_reqs"])
    if url.scheme == "unix":
        address = {"path": unquote(url.path)}
    elif not url.path.strip("/").isdecimal() and url.path.strip("/"):
        raise ValueError("The path is no database number.")
    elif options.sentinels:  # A service's name keeps its letter case, unlike a host's.
        address = {"host": unquote(url.netloc.rpartition("@")[2].partition(":")[0])}
    else:
        address = {"host": given.get("host", "localhost"), "port": given.get("port", 6379)}
    # A URL is often shared with other libraries, so what else its query holds is passed over.
    accepted = _accepted(given["connection_class"]) | {"connection_class"}
    timeouts = {"socket_timeout": options.timeout, "socket_connect_timeout": options.timeout}
    return {**{key: value for key, value in given.items() if key in accepted}, **address, **timeouts}


def describe(arguments: Mapping[str, Any], options: RedisOptions) -> str:
    """Word the server's address for people, without credentials."""
    database = arguments.get("db") or 0
    if "path" in arguments:
        return f"unix://{arguments['path']}?db={database}"
    scheme = "rediss" if "SSL" in arguments["connection_class"].__name__ else "redis"
    if options.sentinels:
        return f"{scheme}://{arguments['host']}/{database} (Sentinel)"
    address = f"{scheme}://{arguments['host']}:{arguments['port']}"
    return f"{address} (Cluster)" if options.cluster else f"{address}/{database}"


def _cert_reqs(text: str) -> str:
    """Turn Celery's CERT_REQUIRED, Python's ssl.CERT_REQUIRED and its number into redis-py's "required"."""
    word = text.lower().removeprefix("ssl.").removeprefix("cert_")
    return CERT_REQS[int(word)] if word in ("0", "1", "2") else word


def _accepted(connection_class: type[object]) -> set[str]:
    own = inspect.signature(connection_class.__init__).parameters
    return (
        ARGUMENTS
        | {name for name in own if name.startswith("ssl_")}
        | (set() if "path" in own else TCP_ARGUMENTS)
    )
