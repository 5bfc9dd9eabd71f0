"""
One request for a view under @cached_view.

All middleware runs around a hit, and so do REST framework's authentication, permissions and throttling if the
decorator is on a handler. So per_user=True keys a page by the user whom they have just accepted, with all
that is loaded onto that user. An expired token or a revoked permission then counts at the next request.
"""

from copy import copy
from functools import cache, partial
from inspect import unwrap
from types import MethodType
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponse

from ..core.entry import Entry
from ..core.reasons import Bypass, Reason
from ..functions.arguments import active_settings
from ..functions.calls import CacheTarget
from ..functions.requests import OF_URL, Left, first_change, peek_attribute, public_attributes
from . import rules
from .calls import PageCall


class ViewCall(PageCall):
    opts_in = True
    needs_agreement = False
    has_timeout_of_site = False

    def __init__(
        self,
        target: CacheTarget,
        request: Any,
        method: MethodType | None,
        arguments: object,
        *,
        per_user: bool,
        is_whole: bool,
    ) -> None:
        """`request` may be REST framework's, and `method` is that of a class view."""
        self._method, owner = method, method and method.__self__
        inner = django_request(request)
        self._api_request = None if inner is request else request
        self._renderer = vars(request).get("accepted_renderer")
        self._per_user = per_user
        self._user = vars(inner).get("user") if per_user else None
        if per_user and "user" not in vars(inner):
            raise ImproperlyConfigured(
                "@cached_view(per_user=True) needs request.user: add AuthenticationMiddleware."
            )
        # REST framework's request and its view hold what they have already worked out.
        super().__init__(target, inner, [request, owner, arguments, self._user], is_whole=is_whole)

    def search(self, may_block: bool) -> Entry | None:
        if hasattr(self._renderer, "show_form_for_method"):
            raise Bypass(Reason.PAGE_RESPONSE, "is the browsable API, whose forms need the serializer")
        self.is_for_one_user = bool(getattr(self._user, "is_authenticated", False))
        if not self.is_for_one_user:
            if self._per_user and (why := rules.why_not_anonymous(self.request)):
                raise why
            return super().search(may_block)
        self.keyed_attributes = OF_URL | {"user"}
        if self._api_request is None:
            return super().search(may_block)
        # A user's tokens share their pages, unless the handler reads request.auth: see begin().
        held = vars(self._api_request)
        token = held["_auth"]
        try:
            held["_auth"] = None
            return super().search(may_block)
        finally:
            held["_auth"] = token

    def key_params(self) -> tuple[object, ...]:
        params = super().key_params()
        return (*params, ("user", str(getattr(self._user, "pk", "")))) if self.is_for_one_user else params

    def begin(self) -> None:
        if self.read is None:
            return
        self._before = self._left_for_outer_layers()
        if self.is_for_one_user and self._api_request is not None:
            kind: Any = type(self._api_request)
            self.undo.append(partial(setattr, self._api_request, "__class__", kind))
            self._api_request.__class__ = _with_tracked_token(kind)
        super().begin()

    def checked_response(self) -> HttpResponse:
        """Outer layers run around a hit, and would miss what the view had left for them."""
        response = super().checked_response()
        if trait := first_change(self._before, self._left_for_outer_layers()):
            raise Bypass(Reason.PAGE_REQUEST, f"has its {trait} changed by the view")
        if self._renderer is not None and self._api_request is not None:
            _check_finishing(
                self._api_request.parser_context["view"], self._renderer, vars(response).get("data")
            )
        return response

    def _left_for_outer_layers(self) -> Left:
        left = public_attributes(self.request, "attribute")
        if self._method is not None and self._is_called_by_own_code(self._method):
            left |= public_attributes(self._method.__self__, "view's attribute")
        meta = dict.items(self.request.META)
        left["attribute META"] = None, {name: value for name, value in meta if "CSRF_COOKIE" not in name}
        left["language, time zone or URLs"] = None, active_settings()
        if self.is_for_one_user:  # The view has authenticated by itself, which a hit would not.
            left["user"] = peek_attribute(self.request, "user"), id(peek_attribute(self.request, "auth"))
        if self._api_request is not None:
            left["view's headers"] = None, copy(self._api_request.parser_context["view"].headers)
        return left

    def _is_called_by_own_code(self, method: MethodType) -> bool:
        """Tell whether a project's code runs around the method, and may use what that sets on the view."""
        names = ["dispatch"] if method.__name__ == "dispatch" else ["dispatch", "get", "finalize_response"]
        around = [getattr(method.__self__, name) for name in names if hasattr(method.__self__, name)]
        if self._renderer is not None:
            around.append(self._renderer.render)
        cached = unwrap(method.__func__)
        return not all(
            _is_stock(each) or unwrap(getattr(each, "__func__", each)) is cached for each in around
        )


def _is_stock(function: object) -> bool:
    return str(getattr(function, "__module__", "")).startswith(("django.", "rest_framework."))


def _check_finishing(view: Any, renderer: Any, data: object) -> None:
    """After a hit the view has no paginator and the data no serializer. REST framework needs neither."""
    is_rendered_plainly = _is_stock(renderer.render)
    parts = (data, *data.values()) if isinstance(data, dict) else (data,)
    if not is_rendered_plainly and any(hasattr(each, "serializer") for each in parts):
        raise Bypass(Reason.PAGE_RESPONSE, "is finished by code that may need its serializer")
    if vars(view).get("_paginator") and not (is_rendered_plainly and _is_stock(view.finalize_response)):
        raise Bypass(Reason.PAGE_RESPONSE, "is finished by code that may need its paginator")


def django_request(request: object) -> HttpRequest:
    inner = request if isinstance(request, HttpRequest) else getattr(request, "_request", None)
    if not isinstance(inner, HttpRequest):
        raise TypeError(
            f"@cached_view was called with a {type(request).__name__} in place of the request. "
            f"On a method, use @method_decorator(cached_view(...))."
        )
    return inner


@cache
def _with_tracked_token(kind: Any) -> type:
    """Make a subclass of REST framework's Request that takes its token from Django's tracked request."""
    token = property(
        lambda request: request._request.auth, lambda request, new: vars(request).update(_auth=new)
    )
    return type(kind.__name__, (kind,), {"_auth": token})
