"""Caches whole responses. It goes first in MIDDLEWARE, and takes its settings from L2CACHE["PAGES"]."""

import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone, translation

from .core.keys import digest_of
from .core.reasons import Bypass, Reason
from .functions.calls import CacheTarget, run_async
from .pages.calls import PageCall, should_bypass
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

    def __call__(self, request: HttpRequest) -> HttpResponseBase | Awaitable[HttpResponseBase]:
        target = self._target_for(request)
        if self._is_async:
            body = partial(self.get_response, request)
            return run_async(partial(PageCall, target, request, opts_in=False), body) if target else body()
        if target is None:
            return self._respond(request)
        return PageCall(target, request, opts_in=False).run(partial(self._respond, request))

    def _target_for(self, request: HttpRequest) -> CacheTarget | None:
        """Return None for a request that goes past the cache."""
        if (options := current().config.pages) is None:
            return None
        target = CacheTarget(options.namespace, "", self._version, PageCacheMiddleware, options.timeout)
        is_excluded = any(re.search(pattern, request.path) for pattern in options.exclude)
        return None if should_bypass(target, request, EXCLUDED if is_excluded else None) else target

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
