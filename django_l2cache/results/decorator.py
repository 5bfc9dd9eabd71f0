import asyncio
import inspect
import secrets
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import timedelta
from functools import wraps
from types import CodeType
from typing import Any, TypeVar, cast

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.db.models import Model

from ..querysets.mixin import Default, checked_timeout
from ..transactions.keys import digest_of
from ..transactions.lookup import POLL_EVERY
from ..utils.clock import monotonic
from .arguments import Arguments, NoExactKey
from .calls import Call, Inputs, Site

F = TypeVar("F", bound=Callable[..., Any])

_wrappings: Counter[str] = Counter()


def cached(
    namespace: str,
    timeout: float | timedelta | Default | None = Default.TIMEOUT,
    *,
    key: Callable[..., Any] | None = None,
    depends_on: Any = (),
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

    def decorate(function: F) -> F:
        if not callable(function):
            raise TypeError(f"@cached takes a function, so put it below @{type(function).__name__}.")
        name = f"{function.__module__}.{getattr(function, '__qualname__', type(function).__qualname__)}"
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"{name} is a generator, so its result is lazy. Return a list instead.")
        signature = inspect.signature(function, follow_wrapped=False)

        def new_call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
            given = {"key": key(*args, **kwargs)} if key else _bound(signature, args, kwargs)
            arguments = Arguments()
            try:
                params = tuple([(label, arguments.encode(value)) for label, value in given.items()])
            except NoExactKey as error:
                remedy = "Have key= return plain values" if key else "Give @cached a key= function"
                raise TypeError(f"{name} cannot be keyed on {error}. {remedy}.") from None
            unkeyed = [each for each in (*args, *kwargs.values()) if key and issubclass(type(each), Model)]
            return Call(site, Inputs(params, arguments.instances, depends_on, unkeyed))

        def call_sync(*args: Any, **kwargs: Any) -> Any:
            with closing(new_call(args, kwargs)) as call:
                if call.find():
                    return call.result
                call.declare()
                with call.recorded():
                    result = function(*args, **kwargs)
                call.store(result)
                return result

        async def call_async(*args: Any, **kwargs: Any) -> Any:
            began = monotonic()
            while True:
                with closing(new_call(args, kwargs)) as call:
                    if await sync_to_async(_find_or_declare)(call):
                        return call.result
                    is_patient = monotonic() - began < call.namespace.chain.options.blocking_timeout
                    if not (call.lookup and call.lookup.is_loading_elsewhere and is_patient):
                        with call.recorded():
                            result = await function(*args, **kwargs)
                        await sync_to_async(call.store)(result)
                        return result
                # Waiting in the ORM's thread would keep it from the caller who is loading.
                await asyncio.sleep(POLL_EVERY)

        wrapper = wraps(function)(call_async if iscoroutinefunction(function) else call_sync)
        site = Site(
            namespace,
            name,
            _version(name, function) + (_version(name, key) if key else ""),
            wrapper,
            lifetime,
        )
        return cast(F, wrapper)

    return decorate


def _bound(signature: inspect.Signature, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    given = signature.bind(*args, **kwargs).arguments.items()
    return {name: value for name, value in given if value is not signature.parameters[name].default}


def _find_or_declare(call: Call) -> bool:
    if not (is_found := call.find(may_block=False)):
        call.declare()
    return is_found


def _version(name: str, function: Any) -> str:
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
    return digest_of(repr((_described(inner.__code__), shown, _wrappings[name]))).hex()[:16]


def _described(constant: Any) -> Any:
    if isinstance(constant, CodeType):
        return constant.co_code, constant.co_names, [_described(each) for each in constant.co_consts]
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
