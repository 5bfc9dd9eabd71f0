"""Wraps the methods that build a queryset, so that they give sketches where they can."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from types import FunctionType
from typing import Any

from django.db.models import Q, QuerySet

from ... import runtime as runtimes
from ...runtime import Runtime
from ...transactions.scopes import current_bypass
from .. import fast
from . import sketches, verification
from .conditions import KNOWN_TYPES
from .fingerprints import NotUnderstood
from .sketches import SHAPE_WEIGHT, Sketch, copy_of

Method = Callable[..., Any]
# It gets the memo, the sketch, the call's arguments, and a function that has Django make the call.
Shortcut = Callable[[Any, Any, Sketch, tuple[Any, ...], dict[str, Any], Callable[[], Any]], Any]

WITHOUT_VALUES = ("order_by", "select_related", "values", "values_list", "only", "defer", "annotate")


def install() -> None:
    queryset: Any = QuerySet
    queryset._query = sketches.DrawnQuery()
    shortcuts: dict[str, Shortcut] = {name: partial(_call, name) for name in WITHOUT_VALUES}
    shortcuts |= {name: partial(_mark, name) for name in ("cache", "nocache", "distinct", "reverse")}
    shortcuts |= {"filter": _filter, "__getitem__": _slice, "prefetch_related": _prefetch, "_clone": _clone}
    for name, shortcut in shortcuts.items():
        setattr(queryset, name, _sketching(getattr(queryset, name), shortcut))
    for name in ("__getstate__", "__deepcopy__"):
        setattr(queryset, name, _with_query(getattr(queryset, name)))


def _pairs(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Sequence[Any] | None:
    """Return the arguments of filter() or get() as pairs of a name and a value, if they are that simple."""
    if not args:
        return sorted(kwargs.items())
    [first, *others] = args
    if others or kwargs or type(first) is not Q or first.connector != Q.AND or first.negated:
        return None
    # A foreign key asks for its object in this form.
    return first.children if all(type(child) is tuple for child in first.children) else None


def sketch_after_filter(known: Any, queryset: Any, args: Any, kwargs: Any) -> Sketch | None:
    """Return the sketch that filter() would give, if it would give one."""
    if (sketch := sketches.sketch_of(known, queryset)) is None or (pairs := _pairs(args, kwargs)) is None:
        return None
    key, values = sketches.filter_key(sketch, pairs)
    shape = known.get(key)
    if shape is None and key not in known and all(type(value) in KNOWN_TYPES for value in values):
        queryset.filter(*args, **kwargs)
        shape = known.get(key)
    return sketches.filtered(sketch, shape, values)


def _sketching(original: Method, shortcut: Shortcut) -> Method:
    def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        runtime = runtimes.built
        if runtime is not None and self.model in runtime.namespace_of:
            result = _try_sketch(runtime, original, shortcut, self, args, kwargs)
            if result is not NotImplemented:
                return result
        return original(self, *args, **kwargs)

    # Django tells its own use of a deprecated form from a project's by the module of the calling frame.
    scope = {**globals(), "__name__": original.__module__}
    return wraps(original)(FunctionType(method.__code__, scope, closure=method.__closure__))


def _try_sketch(
    runtime: Runtime, original: Method, shortcut: Shortcut, queryset: Any, args: Any, kwargs: Any
) -> Any:
    is_wanted = fast.IS_ON and runtime.config.enabled and current_bypass.get() is None
    if not is_wanted or verification.is_replaying.get():
        return NotImplemented
    if (sketch := sketches.sketch_of(runtime.plans, queryset)) is None:
        return NotImplemented
    result = shortcut(
        runtime.plans, queryset, sketch, args, kwargs, partial(original, queryset, *args, **kwargs)
    )
    if verification.IS_ON and "_sketch" in getattr(result, "__dict__", ()):
        verification.compare_querysets(result, partial(original, copy_of(queryset, sketch), *args, **kwargs))
    return result


def _call(name: str, known: Any, queryset: Any, sketch: Sketch, args: Any, kwargs: Any, run: Any) -> Any:
    if not args and name in ("select_related", "values_list"):  # Django may warn of these.
        return NotImplemented
    if name == "order_by" and not all(type(arg) is str for arg in args):  # It would keep the caller's object.
        return NotImplemented
    return _mark(name, known, queryset, sketch, args, kwargs, run)


def _mark(name: str, known: Any, queryset: Any, sketch: Sketch, args: Any, kwargs: Any, run: Any) -> Any:
    try:
        call = name, sketches.call_key(args, kwargs)
    except NotUnderstood:
        return NotImplemented
    return sketches.after_call(known, queryset, sketch, call, run)


def _slice(known: Any, queryset: Any, sketch: Sketch, args: Any, kwargs: Any, run: Any) -> Any:
    [part] = args
    if type(part) is not slice or part.step is not None or queryset._result_cache is not None:
        return NotImplemented
    if not {type(part.start), type(part.stop)} <= {int, type(None)}:
        return NotImplemented
    return sketches.after_call(known, queryset, sketch, (part.start, part.stop), run)


def _clone(known: Any, queryset: Any, sketch: Sketch, args: Any, kwargs: Any, run: Any) -> Any:
    return copy_of(queryset, Sketch(sketch.shape, sketch.values, is_chained=True))


def _prefetch(known: Any, queryset: Any, sketch: Sketch, args: Any, kwargs: Any, run: Any) -> Any:
    if kwargs or not all(type(lookup) is str for lookup in args):
        return NotImplemented
    clone = _clone(known, queryset, sketch, args, kwargs, run)
    clone._prefetch_related_lookups += args
    return clone


def _filter(known: Any, queryset: Any, sketch: Sketch, args: Any, kwargs: Any, run: Any) -> Any:
    if (pairs := _pairs(args, kwargs)) is None:
        return NotImplemented
    key, values = sketches.filter_key(sketch, pairs)
    result = NotImplemented
    if key not in known:
        result = run()
        known.keep(key, sketches.learn_filter(queryset, sketch, pairs, result), SHAPE_WEIGHT)
    outcome = sketches.filtered(sketch, known.get(key), values)
    return result if outcome is None else copy_of(queryset, outcome)


def _with_query(original: Method) -> Method:
    @wraps(original)
    def copy(self: Any, *args: Any) -> Any:
        self._query = self._query
        self.__dict__.pop("_sketch", None)
        return original(self, *args)

    return copy
