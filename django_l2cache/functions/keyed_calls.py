"""
Keys a function or fragment by what it reads from its caller: a template's variables, and the request.

Nobody lists those reads. Each process notes the names that the code has read so far, and a key holds the
caller's values for all of them. A run that reads a further name is stored under the longer key. So an entry
is always stored under everything that its run has read, whatever other runs or processes have learned.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple, cast

from django.db import Error
from django.http import HttpRequest
from django.utils.functional import empty

from ..core.entry import Entry
from ..core.reasons import Bypass, Reason
from ..engine.faults import as_bypass
from ..engine.reads import CachedRead
from ..engine.recorder import current_recorder
from ..runtime import Runtime
from ..utils.interrupts import call_with
from .calls import CachedCall, CacheTarget, Inputs
from .changes import Changes
from .code_tracker import CodeSnapshot, CodeTracker
from .contents import Contents, evaluate_lazy, refuse_lazy
from .requests import Left, VaryField, digest_of_values, first_change, public_attributes
from .secrets import NAMES as SECRET_NAMES
from .secrets import current_request

ALL_VARIABLES = "*"  # A tag may take the whole context, to hand it on.
ABSENT = ("absent", "")
MAX_READS = 200  # Code that has read more names than this starts afresh, since its callers may choose them.
MAX_TARGETS = 10_000


class Reads(NamedTuple):
    """The names that some runs of one function or fragment have read, in order."""

    variables: tuple[str, ...] = ()
    fields: tuple[VaryField, ...] = ()

    def adding(self, variables: Iterable[str], fields: Iterable[VaryField]) -> "Reads":
        return Reads(
            tuple(sorted({*self.variables, *variables})), tuple(sorted({*self.fields, *fields}, key=str))
        )


class KeyedCall(CachedCall):
    """A call of a function, or a rendering of a fragment."""

    _tracker: CodeTracker | None = None

    def __init__(
        self,
        target: CacheTarget,
        inputs: Inputs,
        arguments: Mapping[str, object],
        variables: Mapping[str, object],
        on_lazy: Callable[[object], None] = refuse_lazy,
    ) -> None:
        super().__init__(target, inputs)
        self.arguments, self.variables = arguments, variables
        self._request = _request_among(inputs.unkeyed) or current_request()
        self.contents = Contents(self._request, on_lazy=on_lazy)
        self._identity = target.name, target.version
        self._known = self._reads = _reads_by_target(self.runtime).get(self._identity) or Reads()
        # The caller's values, from before the code has used them.
        self._forms: dict[str, object] = {}
        self._field_values: dict[VaryField, object] = {}
        self._noted: set[str] = set()  # The variables that this run has read.
        self._unevaluated: list[tuple[str, object]] = []  # Lazy objects, each with the variable that has it.

    def search(self, may_block: bool) -> Entry | None:
        self.check_enabled()
        param = self.contents.param
        given = [(name, param(f"the argument {name}", value)) for name, value in self.arguments.items()]
        self._given = (*given, *self.inputs.params)
        for name in self._known.variables:  # These come first, since a lazy one may add to the request.
            self._form(name)
        if self._known.fields and self._request is not None:
            snapshot = CodeSnapshot(self._request)
            self._field_values = {field: snapshot.value(field) for field in self._known.fields}
        read = self.new_read(self._params())
        return read.find() or read.wait(may_block=may_block)

    def begin(self) -> None:
        self.recorder.variables, self.recorder.note_variable = self.variables, self.note
        self._changes = Changes(self.contents.compared)
        for name, value in self.arguments.items() if self.read else ():
            self._changes.watch(f"the argument {name}", value)
        self._on_request = self._attributes_of_request()
        super().begin()
        if self.read is not None and self._request is not None:
            self._tracker = CodeTracker.join(self._request, self.recorder, self.undo)

    def note(self, name: str) -> None:
        """Call this before the code gets the variable, which it may go on to change."""
        if name in self._noted or self.read is None or self.recorder.has_ended:
            return
        self._noted.add(name)
        try:
            # The next call works this out before the code begins, so it is no read by the code.
            call_with(current_recorder, self.recorder.outer, partial(self._watch, name))
        except Error:
            raise
        except Exception as error:
            self.recorder.mark_uncacheable(as_bypass(error), propagate=False)

    def keep(self, read: CachedRead, cost: float) -> None:
        # A lazy object that the code has got with the whole context is read only once it is evaluated.
        evaluated = {name for name, lazy in self._unevaluated if vars(lazy)["_wrapped"] is not empty}
        variables, fields = self._noted | evaluated, self._tracker.values.copy() if self._tracker else {}
        self._field_values = {**fields, **self._field_values}
        if self._tracker is not None:
            self.recorder.mark_uncacheable(self._tracker.why_not_stored(), propagate=False)
        self._reads = self._known.adding(variables, fields)
        if sum(map(len, self._reads)) > MAX_READS:
            self._reads = Reads().adding(variables, fields)
        if self._reads != self._known:
            by_target = _reads_by_target(self.runtime)
            if len(by_target) >= MAX_TARGETS:
                by_target.clear()
            by_target[self._identity] = self._reads
        super().keep(read, cost)

    def check(self, frozen: object) -> None:
        super().check(frozen)
        if changed := self._changes.first() or first_change(self._on_request, self._attributes_of_request()):
            raise Bypass(Reason.SIDE_EFFECT, f"changes {changed}")
        if self.read is not None and self.read.key.context != self.key_context(self.connection()[1]):
            raise Bypass(Reason.SIDE_EFFECT, "leaves another language, time zone, URLconf or tenant active")

    def read_to_store_by(self, read: CachedRead) -> CachedRead | None:
        if self._reads == self._known:
            return read
        if read.view.has_seen_write():
            raise Bypass(Reason.BODY_WRITES)
        read.close()
        # The next run will have the values that this one lacks. A shared tracker has those of its first user.
        has_own_values = self._reads.fields == self._known.fields or not (
            self._tracker and self._tracker.is_shared
        )
        if not (has_own_values and self._forms.keys() >= set(self._reads.variables)):
            return None
        read = self.new_read(self._params())
        return read if read.find() is None else None  # Another process may have stored the same.

    def _attributes_of_request(self) -> Left:
        return {} if self._request is None else public_attributes(self._request, "the request's attribute")

    def _params(self) -> tuple[object, ...]:
        params = [*self._given, *((name, self._forms[name]) for name in self._reads.variables)]
        if fields := self._reads.fields:
            values = [(field, self._field_values.get(field, ABSENT)) for field in fields]
            params.append(("of the request", digest_of_values(values)))
        return tuple(params)

    def _watch(self, name: str) -> None:
        self._form(name)
        for each in sorted(self.variables) if name == ALL_VARIABLES else [name]:
            self._changes.watch(f"the variable {each}", self.variables.get(each))

    def _form(self, name: str) -> None:
        if name == ALL_VARIABLES and name not in self._forms:
            forms = [(each, self._form_of(each, is_used=False)) for each in sorted(self.variables)]
            self._forms[name] = self.contents.param("the context", forms)
        elif name not in self._forms:
            self._forms[name] = self._form_of(name, is_used=True)

    def _form_of(self, name: str, *, is_used: bool) -> object:
        """To evaluate a lazy object that nobody uses, such as the user, would make pages vary for nothing."""
        if (value := self.variables.get(name, ABSENT)) is ABSENT:
            return ABSENT
        if name in SECRET_NAMES:  # Code that uses the secret itself is not stored.
            return "secret", str(value is not None)
        on_lazy = evaluate_lazy if is_used else lambda lazy: self._unevaluated.append((name, lazy))
        contents = Contents(self._request, compared=self.contents.compared, on_lazy=on_lazy)
        return contents.param(f"the variable {name}", value)


def _request_among(values: Iterable[object]) -> HttpRequest | None:
    """Django REST framework's request holds Django's."""
    for value in values:
        for each in (value, getattr(value, "__dict__", {}).get("_request")):
            if issubclass(type(each), HttpRequest):
                return cast(HttpRequest, each)
    return None


@lru_cache(maxsize=1)
def _reads_by_target(runtime: Runtime) -> dict[tuple[str, str], Reads]:
    return {}
