"""The object that a queryset of a cached model carries in place of its Query."""

import copy
import sys
from collections.abc import Callable, ItemsView, Iterator, MutableMapping
from typing import Any, cast

from django.db.models import Field, Model, Q
from django.db.models.expressions import Col

from ..compilers import is_intercepted
from ..django_internals import Key, Method, Query, SQLCompiler
from . import arguments, purity, templates, verification
from .arguments import NoKey, key_of, key_of_call, key_of_q, key_or_none
from .memory import bytes_of, memory
from .templates import copy_of, let_go_of_objects

# All queries that were built by the same calls have one dictionary of attributes: the template, and what has
# been read of it so far.
State = dict[str, Any]

TEMPLATE_BYTES, PART_BYTES = 3500, 450
# After so many different calls on one template, a call is remembered only when it comes a second time.
EAGER_CALLS = 16
LENT = frozenset(
    {"annotations", "annotation_select", "extra", "extra_select", "selected", "_filtered_relations"}
)
READING_METHODS = frozenset({"can_filter", "get_meta", "is_empty", "get_source_expressions"})
SIMPLE = arguments.BARE | {bool}
REFUSED: State = {}


def _remembered(name: str, *, resolves: bool = False) -> Method:
    """Make a method that changes the query. `resolves` says that it may turn names into expressions."""

    def method(self: "RememberedQuery", *args: Any, **kwargs: Any) -> Any:
        # None of these methods tells True from 1.
        if SIMPLE.issuperset(map(type, (*args, *kwargs.values()) if kwargs else args)):
            return self._call(name, args, kwargs, (None, args, *kwargs.items()), resolves)
        return self._call(name, args, kwargs, key_or_none(key_of_call, args, kwargs), resolves)

    return method


def _on_copy(name: str) -> Method:
    """Make a method that leaves the query as it is."""

    def method(self: "RememberedQuery", *args: Any, **kwargs: Any) -> Any:
        return getattr(self._real or self.as_query(), name)(*args, **kwargs)

    return method


class _Attributes:
    """Its descriptor still reaches the dictionary that RememberedQuery hides."""


_set_state: Callable[[object, State], None] = vars(_Attributes)["__dict__"].__set__
_state_of: Callable[[object], State] = vars(_Attributes)["__dict__"].__get__


class RememberedQuery(_Attributes):
    """
    Follows the calls that have been made before, from template to template.

    At any other call, or when asked for something that could be changed, it makes a real Query, and from then
    on passes everything to that. So no other code can tell the difference.
    """

    _template: Query | None
    _real: Query | None

    add_annotation = _remembered("add_annotation", resolves=True)
    resolve_ref = _remembered("resolve_ref", resolves=True)
    set_values = _remembered("set_values", resolves=True)
    set_group_by = _remembered("set_group_by", resolves=True)
    combine = _remembered("combine", resolves=True)
    get_initial_alias = _remembered("get_initial_alias", resolves=True)
    unref_alias = _remembered("unref_alias")
    add_ordering = _remembered("add_ordering")
    clear_ordering = _remembered("clear_ordering")
    set_limits = _remembered("set_limits")
    clear_limits = _remembered("clear_limits")
    set_empty = _remembered("set_empty")
    add_distinct_fields = _remembered("add_distinct_fields")
    add_select_related = _remembered("add_select_related")
    add_deferred_loading = _remembered("add_deferred_loading")
    add_immediate_loading = _remembered("add_immediate_loading")
    clear_deferred_loading = _remembered("clear_deferred_loading")
    resolve_expression = _on_copy("resolve_expression")
    get_aggregation = _on_copy("get_aggregation")
    get_count = _on_copy("get_count")
    has_results = _on_copy("has_results")
    __str__ = _on_copy("__str__")
    __repr__ = _on_copy("__repr__")

    def add_q(self, q_object: Any, reuse_all: bool = False) -> None:
        key = key_or_none(key_of_q if type(q_object) is Q else key_of, q_object)
        self._call(
            "add_q", (q_object,), {"reuse_all": True} if reuse_all else {}, key and (key, reuse_all), True
        )

    def add_extra(self, select: Any, *others: Any) -> None:
        """Only the form that prefetching uses is remembered. Django holds on to the lists of the others."""
        is_simple = type(select) is dict and not any(others)
        key = key_or_none(key_of, tuple(select.items())) if is_simple else None
        self._call("add_extra", (select, *others), {}, key, True)

    def __setattr__(self, name: str, value: Any) -> None:
        key: Key = name, type(value), value
        if type(value) not in SIMPLE:
            key = key_or_none(key_of, (name, tuple(value.items()) if name == "l2cache" else value))
        self._call("__setattr__", (name, value), {}, key, False)

    def exists(self, limit: bool = True) -> Any:
        if type(clone := self.clone()) is not RememberedQuery:
            return clone.exists(limit)
        clone._call("exists", (limit,), {}, (limit,), True)
        return clone

    def clone(self) -> Any:
        # Threads share a view's queryset, and one may make it real. So the state is read once.
        if (real := (state := _state_of(self))["_real"]) is not None:
            return real.clone()
        _set_state(clone := object.__new__(RememberedQuery), state)
        return clone

    def chain(self, klass: type[Query] | None = None) -> Any:
        if (state := _state_of(self))["_real"] is not None or klass is not None:
            return (self._real or self.as_query()).chain(klass)
        _set_state(clone := object.__new__(RememberedQuery), state["_chained"] or state)
        return clone

    def get_compiler(self, *args: Any, **kwargs: Any) -> SQLCompiler:
        query: Any = self if is_intercepted(self) else self._become_real()
        # A package may have given the query another class, as django-cte does.
        return cast(SQLCompiler, query.__class__.get_compiler(query, *args, **kwargs))

    def as_query(self) -> Query:
        """Return an equal Query, which is the caller's to change."""
        return cast(Query, self.clone()) if (template := self._template) is None else copy_of(template)

    def __getattr__(self, name: str) -> Any:
        state = _state_of(self)
        if (template := state["_template"]) is not None:
            value = getattr(template, name)
            if name == "deferred_loading":  # Django's clones share its set, so no one may change that.
                value = frozenset(value[0]), value[1]
            if name in READING_METHODS or _is_unchanging(value):
                state[name] = value
                return value
            if name in ("select", "order_by", "group_by") and type(value) is tuple and _is_asked_by_django():
                return value
            if name in LENT:
                return LentDictionary(self, name)
        return getattr(self._become_real(), name)

    def __delattr__(self, name: str) -> None:
        delattr(self._become_real(), name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return Query if self._real is None else type(self._real)

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return vars(self._become_real())

    def __deepcopy__(self, memo: object) -> Any:
        return self.clone()

    def __reduce_ex__(self, protocol: object) -> Any:
        return copy.copy, (self._real or self.as_query(),)

    def _become_real(self, query: Query | None = None) -> Query:
        if (query := query or self._real) is None:
            query = self.as_query()
        _set_state(self, {"_template": None, "_real": query, "_calls": 0})
        return query

    def _call(self, name: str, args: Any, kwargs: Any, arguments_key: Key, resolves: bool) -> Any:
        template = self._template
        if template is not None and arguments_key is not None:
            key = template, getattr(Query, name), arguments_key  # A method that is patched later must run.
            if state := memory.get(key):
                if verification.IS_ON:
                    expected, _ = _made(copy_of(template), name, args, kwargs)
                    verification.compare_queries(state["_template"], expected)
                _set_state(self, state)
                return state["_result"]
            if state is None and is_worth_remembering(self, key):
                return self._learn(template, key, name, args, kwargs, resolves)
        query, result = _made(self._become_real(), name, args, kwargs)
        if query is not self._real:
            self._become_real(query)
        return result

    def _learn(self, parent: Query, key: Key, name: str, args: Any, kwargs: Any, resolves: bool) -> Any:
        doubts = purity.doubts
        if resolves:
            query, result = _made(copy_of(parent), name, copy_of(args) if name == "combine" else args, kwargs)
            parts = list(purity.parts_of(query))
            is_pure = purity.is_pure_call(query, query, args)
            nbytes = TEMPLATE_BYTES * sum(type(part) is Query for part in parts) + PART_BYTES * len(parts)
        elif any(purity.compared_objects(args)):  # An ordering would hold them until it is compiled.
            memory.keep(key, REFUSED, bytes_of(key))
            return self._call(name, args, kwargs, None, resolves)
        else:
            query, result = _made(parent.clone(), name, copy_of(args), kwargs)
            is_pure, parts = True, []
            nbytes = TEMPLATE_BYTES + PART_BYTES * len(list(purity.parts_of(args)))
        nbytes += 3 * bytes_of(key)
        if is_pure and doubts == purity.doubts and purity.is_unpatched(Query) and memory.has_room_for(nbytes):
            let_go_of_objects(parts)
            state = _state_for(query, result)
            _set_state(self, memory.keep(key, state, nbytes + TEMPLATE_BYTES * bool(state["_chained"])))
        else:
            memory.keep(key, REFUSED, bytes_of(key))
            self._become_real(query if resolves else copy_of(query))
        return result


class LentDictionary(MutableMapping[str, Any]):
    """One of a query's dictionaries. To look through it leaves the query remembered."""

    def __init__(self, query: RememberedQuery, name: str) -> None:
        self._query, self._name = query, name

    def __iter__(self) -> Iterator[str]:
        return iter(self._current())

    def __len__(self) -> int:
        return len(self._current())

    def __contains__(self, key: object) -> bool:
        return key in self._current()

    def items(self) -> ItemsView[str, Any]:
        return (self._current() if _is_asked_by_django() else self._own()).items()

    def __getitem__(self, key: str) -> Any:
        return self._own()[key]

    def __setitem__(self, key: str, value: Any) -> None:
        self._own()[key] = value

    def __delitem__(self, key: str) -> None:
        del self._own()[key]

    def __or__(self, other: dict[str, Any]) -> dict[str, Any]:
        return self._own() | dict(other)

    def __ror__(self, other: dict[str, Any]) -> dict[str, Any]:
        return other | self._own()

    def __reduce__(self) -> Any:
        return dict, (self._own(),)

    def __repr__(self) -> str:
        return repr(self._current())

    def copy(self) -> dict[str, Any]:
        return self._own().copy()

    def _current(self) -> dict[str, Any]:
        return getattr(self._query._real or self._query._template, self._name)  # type: ignore[no-any-return]

    def _own(self) -> dict[str, Any]:
        return getattr(self._query._become_real(), self._name)  # type: ignore[no-any-return]


def new_query(model: type[Model]) -> Query | None:
    """Return what stands for Query(model), unless the model's queries cannot be remembered."""
    key = model, model._meta.db_table
    if (state := memory.get(key)) is None:
        is_pure = purity.is_unpatched(Query) and purity.has_stock_columns(model)
        state = memory.keep(key, _state_for(Query(model)) if is_pure else REFUSED, TEMPLATE_BYTES)
    if not state:
        return None
    _set_state(query := object.__new__(RememberedQuery), state)
    return cast(Query, query)


def template_of(query: object) -> Query | None:
    """Return what all queries have in common that were built by the same calls, if these were remembered."""
    return query._template if type(query) is RememberedQuery else None


def real_query(query: Query) -> Query:
    """Return a Query to compile: a copy of the template, or else the query's own."""
    lazy: object = query
    return (lazy._real or lazy.as_query()) if type(lazy) is RememberedQuery else query


def leave_as_compiled(query: Query) -> None:
    """Compiling leaves the model's table in the query, where other code may look for it."""
    if (template := template_of(query)) is not None and not template.alias_map:
        query.unref_alias(query.get_initial_alias())


def is_worth_remembering(query: object, key: Key) -> bool:
    """Values that never come again, such as the time, should cost little and push nothing out."""
    state = _state_of(query)
    state["_calls"] += 1
    return bool(state["_calls"] <= EAGER_CALLS) or memory.has_seen(key)


def _made(query: Query, name: str, args: Any, kwargs: Any) -> tuple[Query, Any]:
    """Have Django make the call. Return the query that comes of it, and the call's result."""
    result = getattr(query, name)(*args, **kwargs)
    return (result, None) if name == "exists" else (query, result)


def _state_for(template: Query, result: object = None) -> State:
    has_joins_to_reuse = template.used_aliases or template.filter_is_sticky
    # What chain() gives, if it changes anything.
    chained = _state_for(template.chain()) if has_joins_to_reuse else None
    own = {"_template": template, "_real": None, "_chained": chained, "_result": result, "_calls": 0}
    return {**own, "model": template.model, "l2cache": template.l2cache}


def _is_unchanging(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_unchanging, value))
    return value is None or isinstance(value, str | int | frozenset | type | Field | Col)


def _is_asked_by_django() -> bool:
    """Any other code might change a template's expressions in place, for every later caller."""
    return sys._getframe(2).f_code.co_filename.startswith(purity.STOCK_DIRECTORIES)


def _key_of_query(query: RememberedQuery) -> Key:
    if (template := query._template) is None:
        raise NoKey
    return template


arguments.FORMS[RememberedQuery] = _key_of_query
templates.queries_for[RememberedQuery] = RememberedQuery.as_query
