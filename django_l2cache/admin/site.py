"""Joins the pages to an admin site: their addresses, their permissions and their frame."""

from collections.abc import Callable

import django
from django.contrib import admin, messages
from django.contrib.admin.utils import unquote
from django.core.exceptions import PermissionDenied
from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.translation import gettext as _
from django.views.decorators.http import require_http_methods

from ..monitoring.notices import read_notices
from ..stores.base import StoreError
from . import actions, context, entries

URL_NAME = "django_l2cache_namespace_{}"


def _may(request: HttpRequest, action: str) -> bool:
    # The stubs know only AbstractBaseUser, which has no permissions.
    return bool(request.user.has_perm(f"django_l2cache.{action}_namespace"))  # type: ignore[union-attr]


class NamespaceAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    def has_module_permission(self, request: HttpRequest) -> bool:
        return self.has_view_permission(request)

    def has_inspect_permission(self, request: HttpRequest) -> bool:
        return _may(request, "inspect")

    def has_clear_permission(self, request: HttpRequest) -> bool:
        return _may(request, "clear")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: object = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: object = None) -> bool:
        return False

    def get_urls(self) -> list[URLPattern]:
        return [
            self._route("", "changelist", self.overview_view),
            self._route("uncached/", "uncached", self.uncached_view),
            self._route("pages/", "pages", self.pages_view),
            self._route("entries/", "entries", self.entries_view),
            *(
                self._route(f"{name}/", name, self.action_view, action=cls)
                for name, cls in actions.ALL.items()
            ),
            # Named as for any model, since the admin's log links to it.
            self._route("<path:object_id>/change/", "change", self.namespace_view),
        ]

    def overview_view(self, request: HttpRequest) -> HttpResponse:
        return self._render(request, "overview", context.overview())

    def namespace_view(self, request: HttpRequest, object_id: str) -> HttpResponse:
        shown = context.namespace(unquote(object_id), may_inspect=self.has_inspect_permission(request))
        return self._render(request, "namespace", shown)

    def uncached_view(self, request: HttpRequest) -> HttpResponse:
        shown = context.uncached(may_inspect=self.has_inspect_permission(request))
        return self._render(request, "uncached", shown)

    def pages_view(self, request: HttpRequest) -> HttpResponse:
        shown = context.cached_pages(may_inspect=self.has_inspect_permission(request))
        return self._render(request, "pages", shown)

    def entries_view(self, request: HttpRequest) -> HttpResponse:
        shown = entries.listing(request.GET, may_inspect=self.has_inspect_permission(request))
        return self._render(request, "entries", shown)

    def action_view(self, request: HttpRequest, action: type[actions.Action]) -> HttpResponse:
        """Ask on GET, and act on POST."""
        if not self.has_clear_permission(request):
            raise PermissionDenied
        form = action.for_request(request)
        if not form.is_valid():
            return self._render(request, "confirm", {"title": form.question, "form": form})
        try:
            outcome = form.perform()
        except StoreError as error:
            text = _("The version store cannot be used, so other processes may not have been told: %s")
            self.message_user(request, text % error, messages.ERROR)
        else:
            self.log_change(request, form.subject(), outcome)
            self.message_user(request, outcome, messages.SUCCESS)
        overview = reverse(f"admin:{URL_NAME.format('changelist')}", current_app=self.admin_site.name)
        return HttpResponseRedirect(overview)

    def _route(
        self, route: str, name: str, view: Callable[..., HttpResponse], **arguments: object
    ) -> URLPattern:
        @require_http_methods(["GET", "HEAD", "POST"] if "action" in arguments else ["GET", "HEAD"])
        def guarded(request: HttpRequest, **kwargs: object) -> HttpResponse:
            if not self.has_view_permission(request):
                raise PermissionDenied
            return view(request, **kwargs)

        page = self.admin_site.admin_view(guarded)
        for alias in connections:  # In a transaction, a clear would wait for the commit and fail unreported.
            page = transaction.non_atomic_requests(alias)(page)
        return path(route, page, arguments, name=URL_NAME.format(name))

    def _render(self, request: HttpRequest, page: str, shown: context.Context) -> HttpResponse:
        request.current_app = self.admin_site.name
        frame: context.Context = {
            **self.admin_site.each_context(request),
            "opts": self.opts,
            "page_name": page,
            "notices": read_notices(),
            "may_clear": self.has_clear_permission(request),
            "breadcrumbs_are_list": django.VERSION >= (6, 1),
        }
        return TemplateResponse(request, f"admin/django_l2cache/{page}.html", frame | shown)
