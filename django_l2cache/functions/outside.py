"""
Keys a function or fragment by what it reads from its caller: a template's variables, and the request.

Nobody lists those reads. Each process notes the names that the code has read so far, and a key holds the
caller's values for all of them. A run that reads a further name is stored under the longer key. So an entry
is always stored under everything that its run has read, whatever other runs or processes have learned.
"""

from collections.abc import Mapping
from functools import lru_cache, partial

from django.db import Error
from django.utils.functional import empty

from ..core.entry import Entry
from ..core.reasons import Bypass, Reason
from ..engine.reads import CachedRead, as_bypass
from ..engine.recorder import current_recorder
from ..runtime import Runtime
from ..utils.interrupts import call_with
from .calls import CachedCall, CacheTarget, Inputs
from .contents import Contents, evaluate_lazy
from .secrets import NAMES as SECRET_NAMES

ALL_VARIABLES = "*"  # A tag may take the whole context, to hand it on.
ABSENT = ("absent", "")
MAX_NAMES = 200  # Code that has read more names than this starts afresh, since its callers may choose them.
MAX_TARGETS = 10_000

Read = str


class KeyedCall(CachedCall):
    """A call of a function, or a rendering of a fragment."""

    def __init__(
        self,
        target: CacheTarget,
        inputs: Inputs,
        arguments: Mapping[str, object],
        request: object,
        variables: Mapping[str, object],
    ) -> None:
        super().__init__(target, inputs)
        self.arguments, self.request, self.variables = arguments, request, variables
        self.contents = Contents(request)
        self._identity = target.name, target.version
        self._known = _reads_by_target(self.runtime).get(self._identity, frozenset())
        self._forms: dict[Read, object] = {}  # The caller's values, from before the code has used them.
        self._noted: set[Read] = set()  # What this run has read.
        self._unevaluated: list[tuple[str, object]] = []  # Each with the variable that holds it.

    def search(self, may_block: bool) -> Entry | None:
        self.check_enabled()
        param = self.contents.param
        given = [(name, param(f"the argument {name}", value)) for name, value in self.arguments.items()]
        self._given = (*given, *self.inputs.params)
        read = self.new_read(self._params(self._known))
        return read.find() or read.wait(may_block=may_block)

    def begin(self) -> None:
        self.recorder.variables, self.recorder.note_variable = self.variables, self.note
        super().begin()

    def note(self, name: Read) -> None:
        """Call this before the code gets the value, which it may go on to change."""
        if name in self._noted or self.read is None or self.recorder.has_ended:
            return
        self._noted.add(name)
        try:
            # The next call works this out before the code begins, so it is no read by the code.
            call_with(current_recorder, self.recorder.outer, partial(self._form, name))
        except Error:
            raise
        except Exception as error:
            self.recorder.mark_uncacheable(as_bypass(error), propagate=False)

    def store(self) -> None:
        # A lazy object that the code has got with the whole context counts from the time that it is used.
        used_late = {name for name, lazy in self._unevaluated if vars(lazy)["_wrapped"] is not empty}
        self._is_key_complete = used_late <= self._forms.keys()
        self._reads = self._known | self._noted | used_late
        if len(self._reads) > MAX_NAMES:
            self._reads = frozenset(self._noted | used_late)
        if self._reads != self._known:
            by_target = _reads_by_target(self.runtime)
            if len(by_target) >= MAX_TARGETS:
                by_target.clear()
            by_target[self._identity] = self._reads
        super().store()

    def read_to_store_by(self, read: CachedRead) -> CachedRead | None:
        if self._reads == self._known:
            return read
        if read.view.has_seen_write():
            raise Bypass(Reason.BODY_WRITES)
        read.close()
        if not self._is_key_complete:
            return None
        read = self.new_read(self._params(self._reads))
        return read if read.find() is None else None  # Another process may have stored the same.

    def _params(self, reads: frozenset[Read]) -> tuple[object, ...]:
        return self._given + tuple([(name, self._form(name)) for name in sorted(reads)])

    def _form(self, name: Read) -> object:
        if name not in self._forms:
            if name == ALL_VARIABLES:
                forms = [
                    (each, self._form_of_variable(each, is_used=False)) for each in sorted(self.variables)
                ]
                self._forms[name] = self.contents.param("the context", forms)
            else:
                self._forms[name] = self._form_of_variable(name, is_used=True)
        return self._forms[name]

    def _form_of_variable(self, name: str, *, is_used: bool) -> object:
        """To evaluate a lazy object that nobody uses, such as the user, would make pages vary for nothing."""
        if (value := self.variables.get(name, ABSENT)) is ABSENT:
            return ABSENT
        if name in SECRET_NAMES:  # Code that uses the secret itself is not stored.
            return "secret", str(value is not None)
        on_lazy = evaluate_lazy if is_used else lambda lazy: self._unevaluated.append((name, lazy))
        contents = Contents(self.request, compared=self.contents.compared, on_lazy=on_lazy)
        return contents.param(f"the variable {name}", value)


@lru_cache(maxsize=1)
def _reads_by_target(runtime: Runtime) -> dict[tuple[str, str], frozenset[Read]]:
    return {}
