"""The stand-in that a queryset of a cached model carries in place of its Query."""

import copy
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

from django.conf import settings
from django.db.models import Field, Model, Q, sql

from ... import runtime as runtimes
from ...core.scopes import current_bypass
from ..compilers import is_intercepted
from ..django_internals import Key, Method, Query, QuerySet, SQLCompiler, is_djangos
from . import arguments, changes, prototypes, verification
from .arguments import NoKey, key_of, key_of_call, key_of_q, key_or_none
from .changes import bytes_of, forget_if_patched, memory
from .inspection import Inspection, is_harmless_class, is_harmless_model
from .prototypes import compared_objects, copy_of, let_go_of_objects, parts_of

# All stand-ins that were built by the same calls have one dictionary of attributes: the prototype, and what
# has been read of it so far.
State = dict[str, Any]

PROTOTYPE_BYTES, PART_BYTES = 3500, 450
# After so many different calls on one prototype, a call is memoized only when it comes a second time.
EAGER_CALLS = 16
SIMPLE = arguments.BARE | {bool}
REFUSED: State = {}
READING_METHODS = frozenset({"can_filter", "get_meta", "is_empty", "get_source_expressions"})
# Django's QuerySet only looks at these, so it may see the prototype's own.
LENT = frozenset(
    {"annotations", "annotation_select", "extra_select", "selected", "_filtered_relations"}
    | {"select", "order_by", "group_by"}
)
# The modules to which `queryset.query` gives the stand-in. All others get a real Query. Wagtail and zeal
# read one plain attribute of it in each evaluation, and would otherwise lose the fast paths.
KNOWN_READERS = (
    *("django.db.models.", "django.contrib.contenttypes.", "django_l2cache."),
    *("wagtail.query", "zeal.patch"),
)

_QUERYSET_GLOBALS = vars(sys.modules["django.db.models.query"])
_query_tag = changes.version_tag(Query)
# The hashes of the latest calls that were not memoized because they were new.
_new_calls: deque[int] = deque(maxlen=8)


def is_on() -> bool:
    """Tell whether the fast paths may be taken. Each step asks, since Query may be patched at any time."""
    if _query_tag[0] == changes.trust.query_version:
        return True
    if not changes.is_allowed or not getattr(settings, "L2CACHE", {}).get("FAST_PATHS", True):
        return False
    version = changes.current_version(Query, _query_tag)
    forget_if_patched()
    trust = changes.trust
    if (is_harmless := is_harmless_class(Query)) and version:
        trust.query_version = version
    return is_harmless


def _memoized(name: str, *, resolves: bool = False) -> Method:
    """Make a method that changes the query. `resolves` says that it may turn names into expressions."""

    def method(self: "MemoizedQuery", *args: Any, **kwargs: Any) -> Any:
        # None of these methods tells True from 1.
        if SIMPLE.issuperset(map(type, (*args, *kwargs.values()) if kwargs else args)):
            return _call(self, name, args, kwargs, (None, args, *kwargs.items()), resolves)
        return _call(self, name, args, kwargs, key_or_none(key_of_call, args, kwargs), resolves)

    return method


def _on_copy(name: str) -> Method:
    """Make a method that leaves the query as it is."""

    def method(self: "MemoizedQuery", *args: Any, **kwargs: Any) -> Any:
        return getattr(real_copy(self), name)(*args, **kwargs)

    return method


class _Attributes:
    """MemoizedQuery replaces `__dict__`. This base class's descriptor still reaches the real dictionary."""


_set_dictionary: Callable[[object, State], None] = vars(_Attributes)["__dict__"].__set__
_get_dictionary: Callable[[object], State] = vars(_Attributes)["__dict__"].__get__
_set_class: Callable[[object, type], None] = vars(object)["__class__"].__set__


class MemoizedQuery(_Attributes):
    """
    Follows the calls that have been made before, from prototype to prototype.

    At any other call, or when asked for something that could be changed, the same object turns into a real
    Query, whose parts are copies of the prototype's.
    """

    add_annotation = _memoized("add_annotation", resolves=True)
    resolve_ref = _memoized("resolve_ref", resolves=True)
    set_values = _memoized("set_values", resolves=True)
    set_group_by = _memoized("set_group_by", resolves=True)
    combine = _memoized("combine", resolves=True)
    get_initial_alias = _memoized("get_initial_alias")
    unref_alias = _memoized("unref_alias")
    add_ordering = _memoized("add_ordering")
    clear_ordering = _memoized("clear_ordering")
    set_limits = _memoized("set_limits")
    clear_limits = _memoized("clear_limits")
    set_empty = _memoized("set_empty")
    add_distinct_fields = _memoized("add_distinct_fields")
    add_select_related = _memoized("add_select_related")
    add_deferred_loading = _memoized("add_deferred_loading")
    add_immediate_loading = _memoized("add_immediate_loading")
    clear_deferred_loading = _memoized("clear_deferred_loading")
    resolve_expression = _on_copy("resolve_expression")
    get_aggregation = _on_copy("get_aggregation")
    get_count = _on_copy("get_count")
    has_results = _on_copy("has_results")
    __str__ = _on_copy("__str__")
    __repr__ = _on_copy("__repr__")

    def add_q(self, q_object: Any, reuse_all: bool = False) -> None:
        key = key_or_none(key_of_q if type(q_object) is Q else key_of, q_object)
        kwargs = {"reuse_all": True} if reuse_all else {}
        _call(self, "add_q", (q_object,), kwargs, key and (key, reuse_all), True)

    def add_extra(self, select: Any, *others: Any) -> None:
        """Only the form that prefetching uses is memoized. Django holds on to the lists of the others."""
        is_simple = type(select) is dict and not any(others)
        key = key_or_none(key_of, tuple(select.items())) if is_simple else None
        _call(self, "add_extra", (select, *others), {}, key, False)

    def __setattr__(self, name: str, value: Any) -> None:
        key: Key = name, type(value), value
        if type(value) not in SIMPLE:
            key = key_or_none(key_of, (name, tuple(value.items()) if name == "l2cache" else value))
        _call(self, "__setattr__", (name, value), {}, key, False)

    def exists(self, limit: bool = True) -> Any:
        clone = self.clone()
        return _call(clone, "exists", (limit,), {}, (limit,), True) or clone

    def clone(self) -> Any:
        if (state := state_of(self)) is None:
            return make_real(self).clone()
        _set_dictionary(clone := object.__new__(MemoizedQuery), state)
        return clone

    def chain(self, klass: type[Query] | None = None) -> Any:
        if (state := state_of(self)) is None or klass is not None:
            return real_copy(self).chain(klass)
        _set_dictionary(clone := object.__new__(MemoizedQuery), state["_chained"] or state)
        return clone

    def get_compiler(self, *args: Any, **kwargs: Any) -> SQLCompiler:
        query: Any = self if is_intercepted(self) and state_of(self) else make_real(self)
        return cast(SQLCompiler, Query.get_compiler(query, *args, **kwargs))

    def __getattr__(self, name: str) -> Any:
        if (state := state_of(self)) is not None:
            value = getattr(state["_prototype"], name)
            if name in READING_METHODS or _is_unchanging(value):
                state[name] = value
                return value
            if name in LENT and sys._getframe(1).f_globals is _QUERYSET_GLOBALS:
                return value
            if name in ("annotation_select", "extra_select") and not value:
                return {}  # Django's properties, too, make a new one each time.
        return getattr(make_real(self), name)

    def __delattr__(self, name: str) -> None:
        delattr(make_real(self), name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return Query

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return vars(make_real(self))

    def __deepcopy__(self, memo: object) -> Any:
        return self.clone()

    def __reduce_ex__(self, protocol: object) -> Any:
        return copy.copy, (real_copy(self),)


def state_of(query: object) -> State | None:
    """Return None for a real Query. A stand-in turns into one here if the fast paths have gone off."""
    try:
        state = _get_dictionary(query) if type(query) is MemoizedQuery else REFUSED
    except TypeError:  # Threads share a view's queryset, and another one has just made it real.
        return None
    if "_prototype" not in state:
        return None
    if _query_tag[0] == changes.trust.query_version or is_on():
        return state
    make_real(query)
    return None


def make_real(query: object, outcome: Query | None = None) -> Query:
    """Turn a stand-in into a Query, in place, so that all who hold it go on sharing one object."""
    if type(query) is MemoizedQuery:
        with suppress(TypeError):  # Another thread has been quicker.
            if (prototype := _get_dictionary(query).get("_prototype")) is not None:
                _set_dictionary(query, vars(outcome or copy_of(prototype)))
        _set_class(query, Query)
    return cast(Query, query)


def real_copy(query: object) -> Query:
    """Return an equal Query, which is the caller's to change."""
    state = state_of(query)
    return make_real(query).clone() if state is None else cast(Query, copy_of(state["_prototype"]))


def _call(query: object, name: str, args: Any, kwargs: Any, arguments_key: Key, resolves: bool) -> Any:
    if (state := state_of(query)) is not None and arguments_key is not None:
        if resolves and changes.trust.classes.has_changed():
            changes.forget()
        key = state["_prototype"], name, arguments_key
        if known := memory.get(key):
            is_checked = verification.IS_ON or verification.audits_of_calls
            if not is_checked or verification.confirm_call(known["_prototype"], key[0], name, args, kwargs):
                _set_dictionary(query, known)
                return known["_result"] and copy_of(known["_result"])
        elif known is None and is_worth_memoizing(state, key):
            inspection = Inspection(arguments_key)
            # An ordering would hold the instances that it compares with, until it is compiled.
            if inspection.passes() and (resolves or not any(compared_objects(args))):
                return _learn(query, key, inspection, args, kwargs)
            memory.keep(key, REFUSED, bytes_of(key))
    return getattr(make_real(query), name)(*args, **kwargs)


def _learn(query: object, key: tuple[Query, str, Key], inspection: Inspection, args: Any, kwargs: Any) -> Any:
    """Have Django make the call on copies, and keep the outcome if that was all harmless."""
    parent, name, _ = key
    outcome, result = inspection.run(partial(prototypes.call_on_copies, parent, name, args, kwargs))
    parts = list(parts_of(outcome))
    inspection.add_parts(parts)
    inspection.add_compared_instances(outcome, args)
    nbytes = sum(PROTOTYPE_BYTES if type(part) is Query else PART_BYTES for part in parts)
    nbytes += PART_BYTES * (len(outcome.alias_map) + len(list(parts_of(outcome.order_by))))
    nbytes = nbytes * (2 if _has_joins_to_reuse(outcome) else 1) + 3 * bytes_of(key)
    if not inspection.passes() or not memory.has_room_for(nbytes):
        memory.keep(key, REFUSED, bytes_of(key))
        make_real(query, outcome)
        return result
    let_go_of_objects(parts)
    state = _state_for(outcome, result)
    if verification.IS_ON:
        verification.confirm_call(outcome, parent, name, args, kwargs)
    _set_dictionary(query, memory.keep(key, state, nbytes))
    return copy_of(result)


def is_worth_memoizing(state: State, key: Key) -> bool:
    """Values that never come again, such as the time, should cost little and push nothing out."""
    state["_calls"] += 1
    if state["_calls"] <= EAGER_CALLS or memory.get(number := hash(key)):
        return True
    _new_calls.append(number)
    return False


def expect_new_calls_again() -> None:
    """Only a read calls this, so the filter of an update() or a save() is not memoized however often."""
    for number in tuple(_new_calls):
        memory.keep(number, True)
    _new_calls.clear()


def _has_joins_to_reuse(query: Query) -> bool:
    """Tell whether chain() does more than clone()."""
    return bool(query.used_aliases or query.filter_is_sticky)


def _state_for(prototype: Query, result: object = None) -> State:
    chained = _state_for(prototype.chain()) if _has_joins_to_reuse(prototype) else None
    own = {"_prototype": prototype, "_chained": chained, "_result": result, "_calls": 0}
    return {**own, "model": prototype.model, "l2cache": prototype.l2cache}


def _is_unchanging(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_unchanging, value))
    return value is None or isinstance(value, str | int | frozenset | type | Field)


def starting_with_stand_in(init: Method) -> Method:
    """Wrap QuerySet.__init__()."""

    def __init__(
        self: QuerySet, model: Any = None, query: Any = None, using: Any = None, hints: Any = None
    ) -> None:
        init(self, model, _new_query(model) if query is None else query, using, hints)

    return __init__ if is_djangos(init) else init  # An earlier patch must see whether a query was given.


def _new_query(model: Any) -> MemoizedQuery | None:
    """Return what stands for Query(model), unless the model's queries are not to be memoized."""
    if (runtime := runtimes.built) is None:
        # A view's or a form's queryset is made at import, before the settings are read, and is used for good.
        is_wanted = runtimes.is_ready() and isinstance(model, type) and issubclass(model, Model)
    else:
        is_wanted = model in runtime.namespace_of and runtime.config.enabled
    if not is_wanted or current_bypass.get() is not None or sql.Query is not Query or not is_on():
        return None
    if (state := memory.get(meta := model._meta)) is None:
        is_harmless = Inspection().passes() and is_harmless_model(meta)
        state = memory.keep(meta, _state_for(Query(model)) if is_harmless else REFUSED, PROTOTYPE_BYTES)
    if not state:
        return None
    _set_dictionary(query := object.__new__(MemoizedQuery), state)
    return query


def hiding_stand_in(get_query: Callable[[QuerySet], object]) -> Callable[[QuerySet], object]:
    """Wrap the getter of QuerySet.query."""

    is_plain = is_djangos(get_query)

    def query(queryset: QuerySet) -> object:
        found: object = queryset._query if is_plain and not queryset._deferred_filter else get_query(queryset)
        if type(found) is MemoizedQuery:
            reader = sys._getframe(1).f_globals
            if reader is not _QUERYSET_GLOBALS and not reader.get("__name__", "").startswith(KNOWN_READERS):
                make_real(found)
        return found

    return query


def _key_of_query(query: MemoizedQuery) -> Key:
    if (state := state_of(query)) is None:
        raise NoKey
    return state["_prototype"]


arguments.FORMS[MemoizedQuery] = _key_of_query
prototypes.real_copiers[MemoizedQuery] = real_copy
