"""Joins the pages to an admin site: their addresses, their permissions and their frame."""

from collections.abc import Callable
from functools import partial, wraps

import django
from django.contrib import admin, messages
from django.contrib.admin.utils import unquote
from django.core.exceptions import PermissionDenied
from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, QueryDict
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.translation import gettext as _
from django.views.decorators.http import require_http_methods

from ..monitoring.report import Report
from ..monitoring.reporter import current_reporter, process_name
from ..runtime.sampling import is_sampling
from ..stores.base import StoreError
from ..utils.interrupts import call_with
from . import actions, context, entries
from .preview import Context

URL_NAME = "django_l2cache_namespace_{}"
SEARCH = ("q", "cache", "o", "p")  # The parameters of the list of entries.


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

    def has_add_permission(self, request: HttpRequest, obj: object = None) -> bool:
        return False

    has_change_permission = has_delete_permission = has_add_permission

    def get_urls(self) -> list[URLPattern]:
        return [
            self._route("", "changelist", partial(self.page_view, "overview", context.overview)),
            self._route("uncached/", "uncached", partial(self.page_view, "uncached", context.uncached)),
            self._route("pages/", "pages", partial(self.page_view, "pages", context.pages)),
            self._route("entries/", "entries", partial(self.page_view, "entries", entries.listing)),
            *(self._route(f"{name}/", name, partial(self.action_view, name)) for name in actions.ALL),
            # Named as for any model, since the admin's log links to it.
            self._route("<path:object_id>/change/", "change", self.namespace_view),
        ]

    def page_view(
        self, page: str, gather: Callable[[Report, QueryDict], Context], request: HttpRequest
    ) -> HttpResponse:
        request.current_app = self.admin_site.name
        report = Report(with_paths=self.has_inspect_permission(request))
        frame: Context = {
            **self.admin_site.each_context(request),
            "opts": self.opts,
            "page_name": page,
            "report": report,
            "notices": report.notices,
            "process": process_name(),
            "interval": current_reporter().shared.interval,
            "may_inspect": report.with_paths,
            "may_clear": self.has_clear_permission(request),
            "breadcrumbs_are_list": django.VERSION >= (6, 1),
        }
        shown = frame | gather(report, request.GET)
        return TemplateResponse(request, f"admin/django_l2cache/{page}.html", shown)

    def namespace_view(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return self.page_view("namespace", partial(context.namespace, name=unquote(object_id)), request)

    def action_view(self, name: str, request: HttpRequest) -> HttpResponse:
        """Ask on GET, and act on POST."""
        if not self.has_clear_permission(request):
            raise PermissionDenied
        form = actions.ALL[name].for_request(request, may_inspect=self.has_inspect_permission(request))
        search = {key: request.GET[key] for key in SEARCH if key in request.GET}
        back = reverse(
            f"admin:{URL_NAME.format(form.returns_to)}", current_app=self.admin_site.name, query=search
        )
        if not form.is_valid():
            shown: Context = {"title": form.question, "form": form, "back": back}
            return self.page_view("confirm", lambda report, query: shown, request)
        try:
            outcome = form.perform()
        except StoreError as error:
            text = _("The version store cannot be used, so other processes may not have been told: %s")
            self.message_user(request, text % error, messages.ERROR)
        else:
            self.log_change(request, form.subject(), outcome)
            self.message_user(request, outcome, form.level)
        return HttpResponseRedirect(back)

    def _route(self, route: str, name: str, view: Callable[..., HttpResponse]) -> URLPattern:
        @self.admin_site.admin_view
        @require_http_methods(["GET", "HEAD", "POST"] if name in actions.ALL else ["GET", "HEAD"])
        def guarded(request: HttpRequest, **kwargs: object) -> HttpResponse:
            if not self.has_view_permission(request):
                raise PermissionDenied
            return view(request, **kwargs)

        @wraps(guarded)
        def page(request: HttpRequest, **kwargs: object) -> HttpResponse:
            return call_with(is_sampling, False, partial(guarded, request, **kwargs))

        for alias in connections:  # In a transaction, a clear would wait for the commit and fail unreported.
            page = transaction.non_atomic_requests(alias)(page)
        return path(route, page, name=URL_NAME.format(name))
