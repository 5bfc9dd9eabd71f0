"""One call of a cached function, or one rendering of a cached fragment."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import Any, NamedTuple

from django.db import DEFAULT_DB_ALIAS, Error, connections, router

from ..caches.entry import Entry
from ..caches.frozen import thaw
from ..conf.membership import all_models
from ..connections.admission import admit, context_of
from ..connections.watcher import watcher_of
from ..reasons import Bypass, Reason
from ..runtime import Runtime, current
from ..transactions.changes import Change
from ..transactions.keys import CacheKey, digest_of
from ..transactions.lookup import Footprint, Lookup, as_bypass
from ..transactions.recording import Recording, current_recording, recording_into, refuse_recording
from ..transactions.scopes import raise_if_bypassed
from ..utils.clock import monotonic
from . import copies
from .dependencies import Dependencies
from .facts import facts_of
from .sources import Origin, suits_caller


class Site(NamedTuple):
    """A function or fragment that is cached."""

    namespace: str
    name: str
    version: str  # Differs if its code does.
    sender: Any
    timeout: float | None  # None for the namespace's.


class Inputs(NamedTuple):
    params: tuple[Any, ...]
    instances: Sequence[Any]  # Those in `params`.
    depends_on: Any
    unkeyed_instances: Sequence[Any] = ()  # Arguments for which key= stands.


class Call:
    """Use find(); if that fails, declare(), run the body in recorded() and store(); always close()."""

    result: Any = None

    def __init__(self, site: Site, inputs: Inputs) -> None:
        self.site, self.inputs = site, inputs
        self.runtime = current()
        self.namespace = self.runtime.namespace(site.namespace)
        self.lookup: Lookup | None = None
        self.recording = Recording(has_own_timeout=site.timeout is not None)
        # What another caller loads onto a shared instance would escape an outer function's recording.
        self._shares = self.namespace.chain.options.read_only and current_recording.get() is None
        self._is_closed = False

    def find(self, *, may_block: bool = True) -> bool:
        """Look for the result. Without a lookup afterwards, the call goes past the cache."""
        try:
            self.lookup = lookup = self._look_up()
            if (entry := lookup.find() or lookup.wait(may_block=may_block)) is None:
                return False
            self.result = copies.shared(self.site.name, entry) if self._shares else thaw(entry.value)
        except Error:
            raise
        except Exception as error:
            why = as_bypass(error)
            self.close()
            self.lookup = None
            self.namespace.counters.bypass(self.site.sender, self.site.name, why)
            refuse_recording(why)
            return False
        finally:
            if self._is_closed:  # An async caller was cancelled meanwhile.
                self.close()
        self.namespace.counters.hit(self.site.sender, lookup.key, entry, lookup.is_local)
        if (outer := current_recording.get()) is not None:
            origin: Origin = entry.sources
            expires = entry.created + min(entry.lifetime, lookup.timeout)
            outer.add(entry.slots, origin.table_slots, entry.tables, origin.sources, expires)
            outer.uncommitted |= origin.uncommitted
            outer.note_clock(lookup.fresh_at())
        return True

    def declare(self) -> None:
        """Record the dependencies that the body will not show. It needs the caller's connections."""
        if (lookup := self.lookup) is None:
            return
        self.recording.add(
            lookup.footprint.slots, lookup.footprint.slots, (), (), monotonic() + lookup.timeout
        )
        self.recording.note_clock(lookup.clock)
        dependencies = Dependencies(self.runtime, self.recording)
        for instance in self.inputs.unkeyed_instances:
            with suppress(Bypass):
                dependencies.add_row(instance)
        try:
            dependencies.add_declared(self.inputs.depends_on)
            for instance in self.inputs.instances:
                dependencies.add_row(instance)
        except Bypass as why:
            self.recording.refuse(why)

    @contextmanager
    def recorded(self) -> Iterator[None]:
        self._began = monotonic()
        with recording_into(self.recording):
            yield

    def store(self, result: Any) -> None:
        name, lookup, recording = self.site.name, self.lookup, self.recording
        copies.check_not_lazy(name, result)
        if lookup is None:
            return
        cost = monotonic() - self._began
        self.namespace.counters.miss(self.site.sender, lookup.key, cost, recording.tables)
        try:
            value, instances = copies.frozen(name, result)
            if recording.refusal is not None:
                raise Bypass(recording.refusal.reason, recording.refusal.detail)
            entry = self._keep(lookup, value, cost)
        except copies.LazyResult:
            raise
        except Exception as error:
            self.namespace.counters.not_stored(name, as_bypass(error))
        else:
            if self._shares:
                copies.share(entry, result, instances)

    def close(self) -> None:
        self._is_closed = True
        if self.lookup is not None:
            self.lookup.close()

    def _keep(self, lookup: Lookup, value: Any, cost: float) -> Entry:
        recording, uncommitted = self.recording, frozenset(self.recording.uncommitted)
        if uncommitted:
            if uncommitted != {self._alias} or _pending(lookup) is not self._pending:
                raise Bypass(Reason.BODY_WRITES)
            lookup.is_shared = False
        lookup.clock = recording.clock or 0
        lookup.timeout = min(lookup.timeout, recording.expires - self._began)
        lookup.footprint = lookup.footprint._replace(tables=tuple(sorted(recording.tables)))
        origin = Origin(tuple(recording.sources), tuple(recording.table_slots), self._facts, uncommitted)
        return lookup.store(value, tuple(recording.dependencies()), self._began, cost, origin)

    def _look_up(self) -> Lookup:
        runtime, namespace, site = self.runtime, self.namespace, self.site
        if not runtime.config.enabled:
            raise Bypass(Reason.DISABLED)
        raise_if_bypassed()
        # The key takes its tenant from the connection that the body is most likely to read from.
        model = next((model for model in namespace.models if model._meta.managed), None)
        watcher = watcher_of(connections[router.db_for_read(model) if model else DEFAULT_DB_ALIAS])
        admit(runtime, watcher, model and model._meta.db_table)
        context = (site.namespace, site.version, _models_digest(runtime), *context_of(runtime, watcher))
        key = CacheKey(watcher.identity(runtime).entries, "", site.name, self.inputs.params, context)
        timeout = namespace.chain.options.timeout if site.timeout is None else site.timeout
        lookup = runtime.versions.lookup_class(
            runtime, watcher.manager, namespace, key, Footprint((), (namespace.chain.slot,)), timeout
        )
        self._alias, self._pending = watcher.connection.alias, _pending(lookup)
        self._facts = facts_of(self.inputs.instances)
        lookup.accepts = partial(suits_caller, self._facts)
        return lookup


def _pending(lookup: Lookup) -> Change | None:
    """Return the uncommitted writes of the lookup's connection."""
    transaction = lookup.manager.transaction
    return transaction.flush_on_commit if transaction else None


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
