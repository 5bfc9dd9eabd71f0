"""Caches whole responses. It goes first in MIDDLEWARE, and follows the rules in pages/rules.py."""

import re
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import takewhile
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponseBase
from django.template.response import SimpleTemplateResponse
from django.utils import timezone, translation

from .core.keys import digest_of
from .core.reasons import Bypass, Reason
from .functions.awaiting import run_async
from .functions.calls import CacheTarget
from .pages import outcomes, rules
from .pages.calls import PageCall
from .pages.outcomes import Outcome
from .pages.outer_hooks import OuterHooks
from .runtime import current

__all__ = ["PageCacheMiddleware"]

EXCLUDED = Bypass(Reason.PAGE_REQUEST, "is excluded")


class PageCacheMiddleware:
    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        if current().config.pages is None:
            raise ImproperlyConfigured(
                "PageCacheMiddleware needs a namespace, as in L2CACHE['PAGES'] = {'NAMESPACE': 'site'}."
            )
        self.get_response = get_response
        self._version = digest_of(repr(settings.MIDDLEWARE)).hex()[:16]  # Sites may share a database.
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)
        self._outer_hooks = OuterHooks(is_async=self._is_async)
        own_path = f"{type(self).__module__}.{type(self).__name__}"
        outer = takewhile(lambda path: path != own_path, settings.MIDDLEWARE)
        self._is_whole = rules.leave_content_alone(tuple(outer))

    def __call__(self, request: HttpRequest) -> HttpResponseBase | Awaitable[HttpResponseBase]:
        if (options := current().config.pages) is None:
            return self.get_response(request)  # type: ignore[no-any-return]
        target = CacheTarget(options.namespace, "", self._version, PageCacheMiddleware, options.timeout)
        why = rules.why_not_served(request) or rules.why_not_anonymous(request)
        if any(re.search(pattern, request.path) for pattern in options.exclude):
            why = EXCLUDED
        bypass = outcomes.bypass_of(request, why) if why else None
        return (self._serve_async if self._is_async else self._serve)(target, request, bypass)

    def _serve(self, target: CacheTarget, request: HttpRequest, bypass: Outcome | None) -> HttpResponseBase:
        if bypass is not None:
            response = self._respond(request)
            outcomes.report(target, response, bypass)
            return response
        call = PageCall(target, request, is_whole=self._is_whole)
        response = call.run(partial(self._respond, request))
        for hook in self._outer_hooks.calls_for(request, call.route):
            if answer := hook():
                return _rendered(answer)
        return response

    async def _serve_async(
        self, target: CacheTarget, request: HttpRequest, bypass: Outcome | None
    ) -> HttpResponseBase:
        if bypass is not None:
            response: HttpResponseBase = await self.get_response(request)
            outcomes.report(target, response, bypass)
            return response
        calls: list[PageCall] = []

        def new_call() -> PageCall:
            calls.append(PageCall(target, request, is_whole=self._is_whole))
            return calls[-1]

        response = await run_async(new_call, partial(self.get_response, request))
        for hook in self._outer_hooks.calls_for(request, calls[-1].route):
            if answer := await hook():
                response = await sync_to_async(_rendered)(answer)
                break
        return response

    def _respond(self, request: HttpRequest) -> HttpResponseBase:
        """
        Keep the language and time zone that inner layers choose from outlasting the request.

        Under WSGI they would stay with the thread, and so split a page by the last visitor's choice.
        """
        language, zone = translation.get_language(), timezone.get_current_timezone()
        response: HttpResponseBase = self.get_response(request)
        if not response.streaming:  # Its content is yet to be made.
            if translation.get_language() != language:
                if language == settings.LANGUAGE_CODE:
                    translation.deactivate()
                else:
                    translation.activate(language) if language else translation.deactivate_all()
            if timezone.get_current_timezone() is not zone:
                timezone.deactivate() if zone is timezone.get_default_timezone() else timezone.activate(zone)
        return response


def _rendered(response: HttpResponseBase) -> HttpResponseBase:
    return response.render() if isinstance(response, SimpleTemplateResponse) else response
