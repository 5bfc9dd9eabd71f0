"""The forms that confirm and carry out an operation."""

from collections.abc import Callable
from contextlib import suppress
from typing import Self

from django import forms
from django.contrib import messages
from django.core.signing import BadSignature
from django.db.models import Model
from django.http import Http404, HttpRequest
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..conf.tables import tables_of
from ..models import Namespace
from ..monitoring import operations
from ..runtime import current
from .entries import label_of, label_signer


class Action(forms.Form):
    """Its texts are translated lazily. One without fields needs only an `operation` and its `outcome`."""

    question: object
    consequence: object
    verb: object
    operation: Callable[[], None]
    outcome: object
    needs_namespaces = True
    returns_to = "changelist"
    level = messages.SUCCESS  # Of the message that says what was done.

    @classmethod
    def for_request(cls, request: HttpRequest, *, may_inspect: bool) -> Self:
        if cls.needs_namespaces and not current().namespaces:
            raise Http404(_("There are no namespaces."))
        form = cls(request.POST if request.method == "POST" else None, initial=request.GET.dict())
        for name, field in form.fields.items():
            try:  # A mistyped choice must not leave the first one selected, which may be "all".
                if given := request.GET.get(name):
                    field.clean(given)
            except forms.ValidationError as error:
                raise Http404(error.messages[0]) from None
        return form

    def perform(self) -> str:
        """Act, and say what was done."""
        type(self).operation()
        return str(self.outcome)

    def subject(self) -> Namespace:
        """Return what the admin's log is to name."""
        return Namespace(self.cleaned_data.get("namespace", ""))


def _with_sharers(name: str) -> str:
    others = ", ".join(operations.sharers_of(name))
    return _("%(name)s, together with %(others)s") % {"name": name, "others": others} if others else name


class Clear(Action):
    question = gettext_lazy("Clear the cache?")
    consequence = gettext_lazy(
        "Every process drops the entries, and the database answers until the cache has filled again. "
        "Namespaces that share a cache are cleared together."
    )
    verb = gettext_lazy("Yes, clear")
    namespace = forms.ChoiceField(
        label=gettext_lazy("Namespace"),
        required=False,
        choices=lambda: [("", _("All namespaces")), *((n, _with_sharers(n)) for n in current().namespaces)],
    )

    def perform(self) -> str:
        if not (name := self.cleaned_data["namespace"]):
            operations.clear()
            return _("Cleared all namespaces.")
        operations.clear(name)
        done = _("Cleared the namespace “%s”.") % name
        others = ", ".join(operations.sharers_of(name))
        return f"{done} {_('Those that share its cache were cleared too: %s.') % others}" if others else done


def _cached_models() -> dict[str, type[Model]]:
    return dict(sorted((model._meta.label, model) for model in current().namespace_of))


class Invalidate(Action):
    question = gettext_lazy("Invalidate a model?")
    consequence = gettext_lazy(
        "Every process stops serving the entries that read this model's tables, in every database. "
        "Do this after a change that was made outside Django."
    )
    verb = gettext_lazy("Yes, invalidate")
    model = forms.ChoiceField(
        label=gettext_lazy("Model"),
        choices=lambda: [("", "---------"), *((label, label) for label in _cached_models())],
    )

    def perform(self) -> str:
        label: str = self.cleaned_data["model"]
        operations.invalidate(tables_of(_cached_models()[label]))
        return _("Invalidated the model %s.") % label

    def subject(self) -> Namespace:
        return Namespace(current().namespace_of[_cached_models()[self.cleaned_data["model"]]].name)


class Evict(Action):
    question = gettext_lazy("Evict this entry?")
    consequence = gettext_lazy("Every process stops serving it, and its next read goes to the database.")
    verb = gettext_lazy("Yes, evict")
    returns_to = "entries"
    entry = ""  # What the key stands for, if that is known.
    namespace = forms.ChoiceField(
        widget=forms.HiddenInput, choices=lambda: [(name, name) for name in current().namespaces]
    )
    key = forms.RegexField(
        r"\A[0-9a-f]{32}\Z",
        label=gettext_lazy("Key"),
        widget=forms.TextInput({"readonly": True, "size": 34}),
        error_messages={"invalid": gettext_lazy("A key is 32 hexadecimal digits.")},
    )

    @classmethod
    def for_request(cls, request: HttpRequest, *, may_inspect: bool) -> Self:
        form = super().for_request(request, may_inspect=may_inspect)
        digest = form["key"].value() or ""
        with suppress(BadSignature):
            form.entry = label_signer(digest).unsign_object(request.GET.get("label", ""))
        for _cache, key, entry in operations.held_as(digest):
            form.entry = label_of(key, entry, with_request=may_inspect, with_parameters=may_inspect)
        return form

    def perform(self) -> str:
        key: str = self.cleaned_data["key"]
        operations.evict(key)
        if self.entry:
            return _("Evicted the entry %s.") % key
        self.level = messages.WARNING
        return _("No entry with the key %s was found here. If another process has one, it is dropped.") % key


class Pause(Action):
    question = gettext_lazy("Pause the cache?")
    consequence = gettext_lazy(
        "Every process drops its entries, and the database answers every read until you resume."
    )
    verb = gettext_lazy("Yes, pause")
    operation, outcome = operations.pause, gettext_lazy("Paused the cache.")


class Resume(Action):
    question = gettext_lazy("Resume the cache?")
    consequence = gettext_lazy("Every process stores and serves entries again.")
    verb = gettext_lazy("Yes, resume")
    operation, outcome = operations.resume, gettext_lazy("Resumed the cache.")


class Reset(Action):
    question = gettext_lazy("Reset the statistics?")
    consequence = gettext_lazy("Every process starts counting from zero. The entries stay.")
    verb = gettext_lazy("Yes, reset")
    needs_namespaces = False
    operation, outcome = operations.reset_statistics, gettext_lazy("Reset the statistics.")


ALL = {action.__name__.lower(): action for action in (Clear, Invalidate, Evict, Pause, Resume, Reset)}
