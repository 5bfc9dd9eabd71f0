"""The forms that confirm and carry out an operation."""

from typing import TYPE_CHECKING, Self

from django import forms
from django.db.models import Model
from django.http import Http404, HttpRequest
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from ..models import Namespace
from ..monitoring import operations
from ..runtime import current

if TYPE_CHECKING:
    from django_stubs_ext import StrPromise


class Action(forms.Form):
    question: "StrPromise"
    consequence: "StrPromise"
    verb: "StrPromise"
    needs_namespaces = True

    @classmethod
    def for_request(cls, request: HttpRequest) -> Self:
        if cls.needs_namespaces and not current().namespaces:
            raise Http404(_("There are no namespaces."))
        if request.method == "POST":
            return cls(request.POST)
        return cls(initial=request.GET.dict())

    def perform(self) -> str:
        """Act, and say what was done."""
        raise NotImplementedError

    def subject(self) -> Namespace:
        """Return what the admin's log is to name."""
        return Namespace(self.cleaned_data.get("namespace", ""))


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
        choices=lambda: [("", _("All namespaces")), *((name, name) for name in current().namespaces)],
    )

    def perform(self) -> str:
        name = self.cleaned_data["namespace"]
        operations.clear(name or None)
        return _("Cleared the namespace “%s”.") % name if name else _("Cleared all namespaces.")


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
        operations.invalidate([_cached_models()[label]])
        return _("Invalidated the model %s.") % label

    def subject(self) -> Namespace:
        return Namespace(current().namespace_of[_cached_models()[self.cleaned_data["model"]]].name)


class Evict(Action):
    question = gettext_lazy("Evict this entry?")
    consequence = gettext_lazy("Every process stops serving it, and its next read goes to the database.")
    verb = gettext_lazy("Yes, evict")
    namespace = forms.ChoiceField(
        widget=forms.HiddenInput, choices=lambda: [(name, name) for name in current().namespaces]
    )
    key = forms.RegexField(
        r"\A[0-9a-f]{32}\Z",
        label=gettext_lazy("Key"),
        widget=forms.TextInput({"readonly": True, "size": 34}),
        error_messages={"invalid": gettext_lazy("A key is 32 hexadecimal digits.")},
    )

    def perform(self) -> str:
        key: str = self.cleaned_data["key"]
        operations.evict(bytes.fromhex(key))
        return _("Evicted the entry %s.") % key


class Reset(Action):
    question = gettext_lazy("Reset the statistics?")
    consequence = gettext_lazy("Every process starts counting from zero. The entries stay.")
    verb = gettext_lazy("Yes, reset")
    needs_namespaces = False

    def perform(self) -> str:
        operations.reset_statistics()
        return _("Reset the statistics.")


ALL: dict[str, type[Action]] = {"clear": Clear, "invalidate": Invalidate, "evict": Evict, "reset": Reset}
