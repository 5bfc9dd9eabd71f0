"""One call of a cached function, or one rendering of a cached fragment or page."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

from asgiref.sync import sync_to_async
from django.db import DEFAULT_DB_ALIAS, Error, connections, router
from django.db.models import Model

from ..conf.membership import all_models
from ..core.entry import Entry
from ..core.keys import CacheKey, digest_of
from ..core.reasons import Bypass, Reason
from ..core.scopes import raise_if_bypassed
from ..db.state import ConnectionState, connection_state
from ..engine.admission import check_cacheable, context_of
from ..engine.reads import POLL_EVERY, Footprint, Lookup, as_bypass
from ..engine.recorder import Dependency, Recorder, note, running_recorder
from ..engine.writes import Invalidation
from ..runtime import Runtime, current
from ..utils.clock import monotonic
from . import copies, hooks
from .arguments import active_settings
from .contents import SIBLINGS, Contents
from .dependencies import Dependencies
from .reuse import EVALUATION, use_queryset
from .secrets import Secret, Secrets
from .siblings import watch_siblings
from .sources import Sources, suits_caller

T = TypeVar("T")

# Bytes of memory for each of an entry's slots and sources.
SLOT_WEIGHT, SOURCE_WEIGHT = 40, 300


class CacheTarget(NamedTuple):
    """A function, fragment or page that is cached."""

    namespace: str
    name: str
    version: str  # Differs if its code does.
    sender: object
    timeout: float | None  # None for the namespace's.


class Inputs(NamedTuple):
    params: tuple[object, ...]
    instances: Sequence[Model] = ()  # Those in `params`.
    compared_by_value: Sequence[object] = ()  # Objects whose contents join the key.
    depends_on: object = None
    unkeyed: Sequence[Any] = ()  # Arguments for which key= stands, or a template's request.
    secrets: Callable[[], list[Secret]] = list  # A template's variables that hold one.


class CachedCall:
    """Use find(); if that fails, run the body between begin() and end(), and store(); always close()."""

    result: Any = None
    opts_in = True
    recorder_class = Recorder
    _holding: tuple[object, ...] | None = None

    def __init__(self, target: CacheTarget, inputs: Inputs) -> None:
        self.target, self.inputs = target, inputs
        self.runtime = current()
        self.namespace = self.runtime.namespace(target.namespace)
        self.lookup: Lookup | None = None
        self.contents = Contents()
        # What another caller loads onto a shared instance would escape an outer function's recording.
        self._shares = self.namespace.cache.options.read_only and running_recorder() is None
        self._is_closed = False
        self.undo: list[Callable[[], None]] = []  # Each joins before its change is made, and may run twice.

    def run(self, body: Callable[[], T]) -> T:
        try:
            if not self.find():
                self.begin()
                self.result = body()
                self.end()
                self.store()
            self.close()
        except BaseException:  # Not `finally`, which an interruption could cut short.
            self.close()
            raise
        return self.result  # type: ignore[no-any-return]

    def find(self, *, may_block: bool = True) -> bool:
        """Look for the result. Without a lookup afterwards, the call goes past the cache."""
        try:
            if (entry := self.search(may_block)) is not None:
                self._take(entry)
                return True
        except Error:
            raise
        except Exception as error:
            self.bypass(as_bypass(error))
        finally:
            if self._is_closed:  # An async caller was cancelled meanwhile.
                self.close()
        self._prepare()
        return False

    def search(self, may_block: bool) -> Entry | None:
        lookup = self.look_up(self.inputs.params)
        return lookup.find() or lookup.wait(may_block=may_block)

    def bypass(self, why: Bypass) -> None:
        if self.lookup is not None:
            self.lookup.close()
            self.lookup = None
        self.namespace.counters.bypass(self.target.sender, self.target.name, why)

    def look_up(self, params: tuple[object, ...]) -> Lookup:
        runtime, namespace, target = self.runtime, self.namespace, self.target
        if not runtime.config.enabled:
            raise Bypass(Reason.DISABLED)
        raise_if_bypassed()
        if self._holding is None:
            compared_by_value = list(self.inputs.compared_by_value)
            self._holding = (
                (("holding", self.contents.digest(compared_by_value)),) if compared_by_value else ()
            )
        params += self._holding
        state, tenant = self.connection()
        release = _models_digest(runtime) + hooks.last_edit
        context = (target.namespace, target.version, release, *tenant, *active_settings())
        key = CacheKey(state.identity(runtime).entries, "", target.name, params, context)
        timeout = namespace.cache.options.timeout if target.timeout is None else target.timeout
        self.lookup = lookup = runtime.versions.lookup_class(
            runtime, state.manager, namespace, key, Footprint((), (namespace.cache.slot,)), timeout
        )
        self._alias, self._pending = state.connection.alias, _pending(lookup)
        lookup.accepts = partial(suits_caller, tenant)
        return lookup

    def connection(self) -> tuple[ConnectionState, tuple[object, ...]]:
        """Return the one that the body is most likely to read from, and what it adds to the key."""
        model = _first_models(self.runtime)[self.target.namespace]
        alias = router.db_for_read(model) if model and router.routers else DEFAULT_DB_ALIAS
        state = connection_state(connections[alias])
        check_cacheable(self.runtime, state, model._meta.db_table if model else None)
        return state, context_of(self.runtime, state)

    def copy(self, entry: Entry, dependency: Dependency) -> object:
        if self._shares:
            return copies.shared(self.target.name, entry, dependency)
        return copies.copied(entry, dependency)

    def begin(self) -> None:
        self._began = monotonic()
        self.undo.append(self.recorder.end)
        self.recorder.begin()
        self.secrets.watch()
        watch_siblings(self.contents.siblings, self.recorder, self.undo)

    def end(self) -> None:
        while self.undo:
            self.undo[-1]()
            self.undo.pop()

    def store(self) -> None:
        copies.check_not_lazy(self.target.name, self.result)
        if (lookup := self.lookup) is None:
            return
        cost = monotonic() - self._began
        self.namespace.counters.miss(self.target.sender, lookup.key, cost, self.recorder.tables)
        try:
            self.keep(lookup, cost)
        except copies.LazyResult:
            raise
        except Exception as error:
            self.not_stored(as_bypass(error))

    def keep(self, lookup: Lookup, cost: float) -> None:
        value, instances, querysets = copies.frozen(self.target.name, self.result)
        left_out = {id(attributes) for attributes, _ in self.contents.siblings}
        if left_out and any(id(vars(instance)) in left_out for instance in instances):
            self.recorder.refuse_alone(SIBLINGS)
        for queryset in querysets:
            use_queryset(queryset, self.recorder)
            # Its copies will stand for all of it, though this call has only compared its members.
            for dependency in getattr(vars(queryset).get(EVALUATION), "dependencies", ()):
                self.recorder.depend_on(dependency)
        self.check(value.encode(errors="replace") if isinstance(value, str) else value)
        entry = self.put(lookup, value, cost)
        if self._shares:
            copies.share(entry, self.result, instances)

    def check(self, frozen: object) -> None:
        """Raise Bypass if anything that the body did or made forbids storing it."""
        recorder = self.recorder
        if not (recorder.refusal or recorder.own_refusal):
            Dependencies(self.runtime, recorder).add_deferred()
        why = recorder.refusal or recorder.own_refusal
        if why := why or (self.secrets.shown_in(frozen) if isinstance(frozen, bytes) else None):
            raise Bypass(why.reason, why.detail)

    def put(self, lookup: Lookup, value: object, cost: float, page: object = None) -> Entry:
        made_from = self.recorder.total()
        if made_from.uncommitted:
            if made_from.uncommitted != {self._alias} or _pending(lookup) is not self._pending:
                raise Bypass(Reason.BODY_WRITES)
            lookup.is_shared = False
        lookup.clock = made_from.clock or 0
        if lookup.snapshot is not None:  # A queryset may be older than the transaction.
            lookup.snapshot = min(lookup.snapshot, lookup.clock)
        lookup.timeout = min(lookup.timeout, made_from.expires - self._began)
        lookup.footprint = lookup.footprint._replace(tables=tuple(sorted(made_from.tables)))
        slots, table_slots = tuple(made_from.slots), tuple(made_from.table_slots)
        lookup.key_length += SLOT_WEIGHT * len(slots + table_slots) + SOURCE_WEIGHT * len(made_from.sources)
        distinct = {(each.alias, each.database, each.context): each for each in made_from.sources}.values()
        sources = Sources(
            tuple(made_from.sources), tuple(distinct), table_slots, frozenset(made_from.uncommitted), page
        )
        return lookup.store(value, slots, self._began, cost, sources)

    def not_stored(self, why: Bypass) -> None:
        self.namespace.counters.not_stored(self.target.name, why)

    def close(self) -> None:
        """It may be called again, and must be if an exception has cut it short."""
        self._is_closed = True
        if self.lookup is not None:
            self.lookup.close()
        self.end()

    def _take(self, entry: Entry) -> None:
        lookup, made_from = self.lookup, entry.sources
        assert lookup is not None
        dependency = Dependency(
            entry.slots,
            made_from.table_slots,
            entry.tables,
            made_from.sources,
            lookup.fresh_at(),
            made_from.uncommitted,
            entry.created + min(entry.lifetime, lookup.timeout),
        )
        self.result = self.copy(entry, dependency)
        self.namespace.counters.hit(self.target.sender, lookup.key, entry, lookup.is_local)
        note(dependency)

    def _prepare(self) -> None:
        """Record the dependencies that the body will not show. It needs the caller's connections."""
        inputs, lookup = self.inputs, self.lookup
        self.recorder = recorder = self.recorder_class(
            has_own_timeout=self.target.timeout is not None, opts_in=self.opts_in
        )
        recorder.known = self.contents.querysets
        self.secrets = Secrets(inputs.unkeyed, inputs.secrets())
        timeout = self.namespace.cache.options.timeout if self.target.timeout is None else self.target.timeout
        slots = (self.namespace.cache.slot,)
        recorder.depend_on(
            Dependency(slots, slots, clock=lookup.clock if lookup else None, expires=monotonic() + timeout)
        )
        if lookup is None and running_recorder() is None:
            return
        dependencies = Dependencies(self.runtime, recorder)
        try:
            dependencies.add_declared(inputs.depends_on)
            for instance in inputs.instances:
                dependencies.add_row(instance)
        except Bypass as why:
            recorder.refuse(why)
        dependencies.add_unkeyed(inputs.unkeyed)


async def run_async(new_call: Callable[[], CachedCall], body: Callable[[], Awaitable[T]]) -> T:
    began = monotonic()
    while True:
        call = new_call()
        try:
            is_done = await sync_to_async(call.find)(may_block=False)
            is_patient = monotonic() - began < call.namespace.cache.options.blocking_timeout
            if not is_done and not (call.lookup and call.lookup.is_loading_elsewhere and is_patient):
                call.begin()
                call.result = await body()
                call.end()
                await sync_to_async(call.store)()
                is_done = True
            call.close()
        except BaseException:
            call.close()
            raise
        if is_done:
            return call.result  # type: ignore[no-any-return]
        # Waiting in the ORM's thread would keep it from the caller who is loading.
        await asyncio.sleep(POLL_EVERY)


def _pending(lookup: Lookup) -> Invalidation | None:
    """Return the uncommitted writes of the lookup's connection."""
    transaction = lookup.manager.transaction
    return transaction.flush_on_commit if transaction else None


@lru_cache(maxsize=1)
def _first_models(runtime: Runtime) -> dict[str, type[Model] | None]:
    return {
        name: next((model for model in namespace.models if model._meta.managed), None)
        for name, namespace in runtime.namespaces.items()
    }


@lru_cache(maxsize=1)
def _models_digest(runtime: Runtime) -> str:
    """Results may hold pickled instances, which a release with other fields must not take."""
    cached = sorted(
        (model for model in all_models() if model in runtime.namespace_of), key=lambda m: m._meta.label
    )
    layout = [
        (model._meta.label, [(f.attname, type(f).__name__) for f in model._meta.fields]) for model in cached
    ]
    return digest_of(repr(layout)).hex()
