"""One call of a cached function, or one rendering of a cached fragment or page."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import django
from django.db import DEFAULT_DB_ALIAS, Error, connections, router
from django.db.models import Model

from ..core.dependencies import UNTIMED, Dependencies
from ..core.entry import Entry
from ..core.frozen import freeze
from ..core.keys import CacheKey
from ..core.reasons import Bypass, Reason
from ..core.scopes import raise_if_bypassed
from ..db.state import ConnectionState, connection_state
from ..engine import audit
from ..engine.admission import check_cacheable, context_of
from ..engine.faults import as_bypass
from ..engine.reads import CachedRead
from ..engine.recorder import record, running_code
from ..engine.revalidation import revalidate
from ..runtime import Runtime, current
from ..utils.clock import monotonic
from ..utils.patches import Feature, install, is_tested_django
from . import copies, patches  # noqa: F401  # Importing the patches declares them.
from .arguments import active_settings
from .comparing import comparable, read_other_rows
from .contents import Contents
from .declared import DeclaredDependencies
from .recorders import RECORDER, CodeRecorder
from .release import release_of
from .reuse import use_queryset
from .secrets import Secret, Secrets

T = TypeVar("T")

# Bytes of memory for each of an entry's slots, connections and recorded queries.
SLOT_WEIGHT, CONNECTION_WEIGHT, QUERY_WEIGHT = 40, 300, 400
INPUT_WEIGHT = 3  # Its other inputs take about this many times the bytes of their pickle.


class CacheTarget(NamedTuple):
    """A function, fragment or page that is cached."""

    namespace: str
    name: str
    version: str  # Differs if its code does.
    sender: object
    timeout: float | None  # None for the namespace's.


class Inputs(NamedTuple):
    params: tuple[object, ...]  # These join the key as they are.
    instances: Sequence[Model] = ()  # Their rows become dependencies.
    compared_by_value: Sequence[object] = ()  # Objects whose contents join the key.
    depends_on: object = None
    unkeyed: Sequence[Any] = ()  # Arguments for which key= stands, or a template's request.
    secrets: Callable[[], list[Secret]] = list  # A template's variables that hold one.
    has_key_function: bool = False


class CachedCall(ABC):
    """Use find(); if that fails, run the code between begin() and end(), and store(); always close()."""

    result: Any = None
    opts_in = True
    recorder_class = CodeRecorder
    audited: Entry | None = None  # The hit for which the code runs all the same, to compare the results.
    _holding: tuple[object, ...] | None = None

    def __init__(self, target: CacheTarget, inputs: Inputs) -> None:
        self.target, self.inputs = target, inputs
        self.runtime = current()
        install(Feature.CACHED_CODE)
        self.namespace = self.runtime.namespace(target.namespace)
        self.timeout = self.namespace.cache.options.timeout if target.timeout is None else target.timeout
        self.read: CachedRead | None = None
        self.contents = Contents()
        # What another caller loads onto a shared instance would escape an outer function's recording.
        self._shares = self.namespace.cache.options.read_only and not running_code()
        self._is_closed = False
        self.undo: list[Callable[[], Any]] = []  # Each joins before its change is made, and may run twice.

    def run(self, code: Callable[[], T]) -> T:
        try:
            if not self.find():
                self.begin()
                self.result = code()
                self.end()
                self.store()
            self.close()
        except BaseException:  # Not `finally`, which an interruption could cut short.
            self.close()
            raise
        return self.result  # type: ignore[no-any-return]

    def find(self, *, may_block: bool = True) -> bool:
        """Look for the result. Without a read afterwards, the call goes past the cache."""
        try:
            if (entry := self.search(may_block)) is not None and self._take(entry):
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

    @abstractmethod
    def search(self, may_block: bool) -> Entry | None:
        """Set `read`, and return the entry that suits this caller."""

    def bypass(self, why: Bypass) -> None:
        if self.read is not None:
            self.read.close()
            self.read = None
        self.namespace.counters.bypass(self.target.sender, self.target.name, why)

    def check_enabled(self) -> None:
        if not self.runtime.config.enabled:
            raise Bypass(Reason.DISABLED)
        raise_if_bypassed()
        if not is_tested_django():  # Tokens, sessions and messages are recognised by Django's private names.
            raise Bypass(Reason.UNTESTED_DJANGO, django.get_version())

    def new_read(self, params: tuple[object, ...]) -> CachedRead:
        runtime, namespace, target = self.runtime, self.namespace, self.target
        self.check_enabled()
        if self._holding is None:
            held = list(self.inputs.compared_by_value)
            self._holding = (("holding", self.contents.param("an argument", held)),) if held else ()
        params += self._holding
        state, tenant = self.connection()
        database = state.identity(runtime.config).entry_name
        key = CacheKey(database, "", target.name, params, self.key_context(tenant))
        self.read = CachedRead(
            runtime, state, namespace, key, tenant, self._of_namespace(), self.timeout, revalidate=revalidate
        )
        return self.read

    def key_context(self, tenant: tuple[object, ...]) -> tuple[object, ...]:
        target = self.target
        return target.namespace, target.version, release_of(self.runtime), *tenant, *active_settings()

    def connection(self) -> tuple[ConnectionState, tuple[object, ...]]:
        """Return the one that the code is most likely to read from, and what it adds to the key."""
        model = _first_models(self.runtime)[self.target.namespace]
        alias = router.db_for_read(model) if model and router.routers else DEFAULT_DB_ALIAS
        state = connection_state(connections[alias])
        check_cacheable(self.runtime, state, model._meta.db_table if model else None)
        return state, context_of(self.runtime, state)

    def copy(self, entry: Entry, dependencies: Dependencies) -> object:
        if self._shares:
            return copies.shared(self.target.name, entry, dependencies)
        return copies.copied(entry, dependencies)

    def begin(self) -> None:
        self._began = monotonic()
        self.undo.append(self.recorder.end)
        self.recorder.begin()
        self.secrets.watch()
        if self.audited is not None:
            self.undo.append(partial(audit.is_auditing_code.set, audit.is_auditing_code.get()))
            audit.is_auditing_code.set(True)

    def end(self) -> None:
        while self.undo:
            self.undo[-1]()
            self.undo.pop()

    def store(self) -> None:
        copies.check_not_lazy(self.target.name, self.result)
        if (read := self.read) is None:
            return
        if (entry := self.audited) is not None:
            if audit.conclude(read, entry, self.target.sender, partial(self._is_wrong, entry)):
                self.note_mismatch()
            return
        cost = monotonic() - self._began
        tables = {table for part in self.recorder.parts for table in part.tables}
        self.namespace.counters.miss(self.target.sender, read.key, cost, tables)
        try:
            self.keep(read, cost)
        except copies.LazyResult:
            raise
        except Exception as error:
            self.not_stored(as_bypass(error))

    def keep(self, read: CachedRead, cost: float) -> None:
        value, instances, querysets = copies.frozen(self.target.name, self.result)
        for queryset in querysets:
            use_queryset(queryset, self.recorder)
            # Its copies will stand for all of it, though this call has only compared its members.
            if recorded := vars(queryset).get(RECORDER):
                self.recorder.add(*recorded.own_parts, *recorded.parts)
        self.check(value.encode(errors="replace") if isinstance(value, str) else value)
        if (final := self.read_to_store_by(read)) is not None:
            entry = self.put(final, value, self.recorder.dependencies(), cost)
            if self._shares:
                copies.share(entry, self.result, instances)

    def read_to_store_by(self, read: CachedRead) -> CachedRead | None:
        """Return the read whose key suits what the code has turned out to read, or None to store nothing."""
        return read

    def check(self, frozen: object) -> None:
        """Raise Bypass if anything that the code did or made forbids storing its result."""
        recorder = self.recorder
        if not recorder.why_not_stored():
            declared = DeclaredDependencies(self.runtime, recorder)
            declared.add_deferred()
            if self.inputs.has_key_function:
                declared.add_empty(recorder)
        why = recorder.why_not_stored()
        if why := why or (self.secrets.shown_in(frozen) if isinstance(frozen, bytes) else None):
            raise why.copy()

    def put(
        self,
        read: CachedRead,
        value: object,
        dependencies: Dependencies,
        cost: float,
        variant: object = None,
        extra_bytes: int = 0,
    ) -> Entry:
        extra_bytes += SLOT_WEIGHT * (len(dependencies.slots) + len(dependencies.table_slots))
        extra_bytes += CONNECTION_WEIGHT * len(dependencies.connections)
        extra_bytes += INPUT_WEIGHT * freeze(dependencies.inputs)[1] if dependencies.inputs else 0
        extra_bytes += sum(QUERY_WEIGHT + freeze(query.params)[1] for query in dependencies.queries)
        extra_bytes += sum(map(len, {query.sql for query in dependencies.queries}))
        return read.store(
            value, dependencies, began=self._began, cost=cost, variant=variant, extra_bytes=extra_bytes
        )

    def has_own_lifetime(self) -> bool:
        """Such code may read the clock, so the audit compares only its queries."""
        return self.target.timeout is not None

    def differs_from(self, entry: Entry) -> bool:
        """Tell whether the result that the code has just made differs from the entry's."""
        # Copies of both are compared, since an object may be pickled as one of another class.
        made = replace(entry, value=copies.frozen(self.target.name, self.result).value)
        now, before = (comparable(copies.copied(each, entry.dependencies)) for each in (made, entry))
        return now != before

    def note_mismatch(self) -> None:  # noqa: B027
        """The audit has found the entry wrong, and has dropped it."""

    def _is_wrong(self, entry: Entry) -> bool:
        recorder = self.recorder
        # Code that has read past the cache, as under a mark, cannot be shown to have read the same rows.
        if self.has_own_lifetime() or recorder.holds_timed_code or recorder.why_not_stored():
            return False
        return not read_other_rows(entry.dependencies, recorder.dependencies()) and self.differs_from(entry)

    def not_stored(self, why: Bypass) -> None:
        self.namespace.counters.not_stored(self.target.name, why)

    def close(self) -> None:
        """It may be called again, and must be if an exception has cut it short."""
        self._is_closed = True
        if self.read is not None:
            self.read.close()
        self.end()

    def _take(self, entry: Entry) -> bool:
        """Count the hit and take its result, unless it is to be audited."""
        read = self.read
        assert read is not None
        if audit.is_due(self.runtime):
            self.audited = entry
            if not audit.is_auditing_code.get():  # Otherwise the hit of the code around it has been counted.
                self.namespace.counters.hit(self.target.sender, read.key, entry, read.is_local)
            return False
        expires = min(entry.dependencies.expires, entry.created + read.timeout)
        dependencies = entry.dependencies._replace(read_at=read.read_at, expires=expires)
        self.result = self.copy(entry, dependencies)
        self.namespace.counters.hit(self.target.sender, read.key, entry, read.is_local)
        record(dependencies)
        return True

    def _prepare(self) -> None:
        """Record the dependencies that the code will not show. It needs the caller's connections."""
        inputs, read = self.inputs, self.read
        self.recorder = recorder = self.recorder_class(
            has_own_timeout=self.target.timeout is not None,
            opts_in=self.opts_in,
            known=self.contents.compared,
        )
        recorder.has_lifetime = self.target.timeout not in (None, math.inf)
        self.secrets = Secrets(inputs.unkeyed, inputs.secrets())
        read_at = read.read_at if read else UNTIMED
        recorder.add(self._of_namespace()._replace(read_at=read_at, expires=monotonic() + self.timeout))
        if read is None and not running_code():
            return
        declared = DeclaredDependencies(self.runtime, recorder)
        try:
            declared.add_declared(inputs.depends_on)
            for instance in inputs.instances:
                declared.add_row(instance)
        except Bypass as why:
            recorder.mark_uncacheable(why)

    def _of_namespace(self) -> Dependencies:
        slots = (self.namespace.cache.slot,)
        return Dependencies(slots, slots)


@lru_cache(maxsize=1)
def _first_models(runtime: Runtime) -> dict[str, type[Model] | None]:
    return {
        name: next((model for model in namespace.models if model._meta.managed), None)
        for name, namespace in runtime.namespaces.items()
    }
