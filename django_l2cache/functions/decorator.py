"""@cached, for functions and methods."""

import inspect
import secrets
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial, wraps
from types import CodeType, MethodType
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from asgiref.sync import iscoroutinefunction
from django.db.models import Model

from ..core.keys import digest_of
from ..orm.mixin import Default, checked_timeout
from .arguments import NoExactKey, instances_behind_key, instances_in_arguments
from .awaiting import run_async
from .calls import CachedCall, CacheTarget, Inputs
from .keyed_calls import KeyedCall

F = TypeVar("F", bound=Callable[..., Any])

_wrappings: Counter[str] = Counter()


def cached(
    namespace: str,
    timeout: float | timedelta | Default | None = Default.TIMEOUT,
    *,
    key: Callable[..., Any] | None = None,
    depends_on: object = (),
) -> Callable[[F], F]:
    """
    Cache a function's result until anything that it read changes.

    `key` takes the function's arguments and returns what stands for them. `depends_on` names models
    whose data the function uses without reading it.
    """
    if not isinstance(namespace, str):
        raise TypeError('@cached needs the name of a namespace, as in @cached("catalog").')
    if key is not None and not callable(key):
        raise TypeError(f"key= must be a function of the call's arguments, not a {type(key).__name__}.")
    depends_on = tuple(depends_on) if isinstance(depends_on, Iterator) else depends_on
    lifetime = None if timeout is Default.TIMEOUT else checked_timeout(timeout)

    described: WeakKeyDictionary[object, tuple[str, str, inspect.Signature]] = WeakKeyDictionary()

    def describe(function: Callable[..., Any]) -> tuple[str, str, inspect.Signature]:
        name = f"{function.__module__}.{getattr(function, '__qualname__', type(function).__qualname__)}"
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"{name} is a generator, so its result is lazy. Return a list instead.")
        version = version_of(name, function) + (version_of(name, key) if key else "")
        return name, version, inspect.signature(function, follow_wrapped=False)

    def decorate(function: F) -> F:
        if not callable(function):
            raise TypeError(f"@cached takes a function, so put it below @{type(function).__name__}.")
        if (method := method_behind(function)) is None:
            name, version, signature = describe(function)
        else:
            if method.__func__ not in described:
                described[method.__func__] = describe(function)
            name, version, signature = described[method.__func__]

        def new_call(args: tuple[object, ...], kwargs: dict[str, object]) -> CachedCall:
            given = {"key": key(*args, **kwargs)} if key else _bound(signature, args, kwargs)
            try:
                instances = instances_in_arguments(given.values())
            except NoExactKey as error:
                remedy = "Have key= return plain values" if key else "Give @cached a key= function"
                raise TypeError(f"{name} cannot be keyed on {error}. {remedy}.") from None
            unkeyed = (*args, *kwargs.values()) if key else ()
            # An outdated or edited instance must not leave its result for others, whatever key= says.
            compared: list[object] = [*instances_behind_key(unkeyed)] if key else []
            if method is not None:
                compared.append(owner := method.__self__)
                instances += [owner] if isinstance(owner, Model) else []
            inputs = Inputs((), instances, compared, depends_on, unkeyed, has_key_function=key is not None)
            return KeyedCall(target, inputs, given, {})

        def call_sync(*args: object, **kwargs: object) -> object:
            return new_call(args, kwargs).run(partial(function, *args, **kwargs))

        async def call_async(*args: object, **kwargs: object) -> object:
            return await run_async(partial(new_call, args, kwargs), partial(function, *args, **kwargs))

        wrapper = wraps(function)(call_async if iscoroutinefunction(function) else call_sync)
        target = CacheTarget(namespace, name, version, wrapper, lifetime)
        return cast(F, wrapper)

    return decorate


def method_behind(function: Callable[..., Any]) -> MethodType | None:
    """method_decorator() decorates anew for each call, and hides `self` in a partial of the bound method."""
    inner = inspect.unwrap(function, stop=lambda each: isinstance(each, partial))
    if isinstance(inner, partial) and not inner.args and not inner.keywords and hasattr(inner, "__wrapped__"):
        return inner.func if isinstance(inner.func, MethodType) else None
    return None


def _bound(
    signature: inspect.Signature, args: tuple[object, ...], kwargs: dict[str, object]
) -> dict[str, object]:
    parameters = signature.parameters
    is_plain = not kwargs and len(args) == len(parameters)
    if is_plain and all(each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters.values()):
        given = dict(zip(parameters, args, strict=True))  # bind() would take a tenth of a hit's time.
    else:
        given = signature.bind(*args, **kwargs).arguments
    return {name: value for name, value in given.items() if value is not parameters[name].default}


def version_of(name: str, function: Callable[..., Any]) -> str:
    """Tell apart functions of one name: another release's, or two that a factory has made."""
    inner = inspect.unwrap(function)
    if not inspect.isfunction(inner):
        return secrets.token_hex(8)
    has_state = inner.__closure__ or inner.__defaults__ or inner.__kwdefaults__
    if has_state and "<" in inner.__qualname__:
        return secrets.token_hex(8)
    if has_state or inner is not function:  # A loop may define or wrap it again, with other values.
        _wrappings[name] += 1
    defaults = [*(inner.__defaults__ or ()), *(inner.__kwdefaults__ or {}).values()]
    shown = [value for value in defaults if isinstance(value, str | int | float | None)]
    return digest_of(repr((described_code(inner.__code__), shown, _wrappings[name]))).hex()[:16]


def described_code(constant: object) -> object:
    if isinstance(constant, CodeType):
        return constant.co_code, constant.co_names, [described_code(each) for each in constant.co_consts]
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
