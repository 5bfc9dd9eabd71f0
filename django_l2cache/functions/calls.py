"""One call of a cached function, or one rendering of a cached fragment."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from time import monotonic
from typing import Any, NamedTuple

from django.db import DEFAULT_DB_ALIAS, Error, connections, router

from ..caches.frozen import thaw
from ..conf.membership import all_models
from ..orm.admission import admit, context_of
from ..orm.watching.watcher import watcher_of
from ..reasons import Bypass, Reason
from ..runtime import Runtime, current
from ..scopes import raise_if_bypassed
from ..transactions.keys import CacheKey, digest_of
from ..transactions.lookup import Footprint, Lookup, as_bypass
from ..transactions.recording import Recording, Source, current_recording, refuse_recording
from ..transactions.redis_lookup import RedisLookup
from . import dependencies, results
from .sources import suits_caller


class Site(NamedTuple):
    """A function or fragment that is cached."""

    namespace: str
    name: str
    version: str  # Differs if its code does.
    sender: Any
    timeout: float | None  # None for the namespace's.


class Call:
    """Use find(); if that fails, run the body in recorded() and store() its result; always close()."""

    result: Any = None

    def __init__(self, site: Site, params: tuple[Any, ...], depends_on: Any) -> None:
        self.site, self.params, self.depends_on = site, params, depends_on
        self.runtime = current()
        self.namespace = self.runtime.namespace(site.namespace)
        self.lookup: Lookup | None = None
        self.recording = Recording()
        self._is_closed = False

    def find(self, *, may_block: bool = True) -> bool:
        """Look for the result. Without a lookup afterwards, the call goes past the cache."""
        try:
            self.lookup = lookup = self._look_up()
            if (entry := lookup.find() or lookup.wait(may_block=may_block)) is None:
                return False
            is_read_only = self.namespace.chain.options.read_only
            self.result = results.shared(self.site.name, entry) if is_read_only else thaw(entry.value)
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
            sources, table_slots = entry.sources
            expires = entry.created + min(entry.lifetime, lookup.timeout)
            outer.add(entry.slots, table_slots, entry.tables, (Source(*each) for each in sources), expires)
            outer.note_clock(lookup.clock)
        return True

    def declare(self) -> None:
        """Record the dependencies that the body will not show. It needs the caller's connections."""
        if self.lookup is not None:
            slots = self.lookup.footprint.slots
            self.recording.add(slots, slots, (), (), monotonic() + self.lookup.timeout)
            self.recording.note_clock(self.lookup.clock)
            dependencies.record(self.runtime, self.recording, self.depends_on)

    @contextmanager
    def recorded(self) -> Iterator[None]:
        outer, self._began = current_recording.get(), monotonic()
        token = current_recording.set(self.recording)
        try:
            yield
        finally:
            current_recording.reset(token)
            if outer is not None:
                outer.merge(self.recording)

    def store(self, result: Any) -> None:
        name, lookup, recording = self.site.name, self.lookup, self.recording
        results.check_not_lazy(name, result)
        if lookup is None:
            return
        cost = monotonic() - self._began
        self.namespace.counters.miss(self.site.sender, lookup.key, cost, recording.tables)
        try:
            value, instances = results.frozen(name, result)
            if recording.refusal is not None:
                raise Bypass(recording.refusal.reason, recording.refusal.detail)
            lookup.clock = recording.clock or 0
            lookup.timeout = min(lookup.timeout, recording.expires - self._began)
            lookup.footprint = lookup.footprint._replace(tables=tuple(sorted(recording.tables)))
            sources = (tuple(map(tuple, recording.sources)), tuple(recording.table_slots))
            entry = lookup.store(value, tuple(recording.dependencies()), self._began, cost, sources)
        except results.LazyResult:
            raise
        except Exception as error:
            self.namespace.counters.not_stored(name, as_bypass(error))
        else:
            if self.namespace.chain.options.read_only:
                results.share(entry, result, instances)

    def close(self) -> None:
        self._is_closed = True
        if self.lookup is not None:
            self.lookup.close()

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
        key = CacheKey(watcher.identity(runtime).entries, "", site.name, self.params, context)
        timeout = namespace.chain.options.timeout if site.timeout is None else site.timeout
        kind = Lookup if runtime.redis is None else RedisLookup
        lookup = kind(
            runtime, watcher.manager, namespace, key, Footprint((), (namespace.chain.slot,)), timeout
        )
        lookup.accepts = partial(suits_caller, runtime)
        return lookup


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
