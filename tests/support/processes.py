"""Other Python processes that share the run's databases and version store."""

import multiprocessing
import os
import traceback
from unittest import mock

import django
from django.conf import settings
from django.test import override_settings

from django_l2cache.engine import admission
from tests.support.threads import PATIENCE


class ProcessDied(Exception):
    pass


class OtherProcess:
    """A new interpreter that runs module-level functions under the caller's current L2CACHE."""

    def __init__(self, **environment):
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self._configuration = None
        with mock.patch.dict(os.environ, DJANGO_SETTINGS_MODULE="tests.settings", **environment):
            self._process.start()
        far_end.close()

    def run(self, function, *args, **kwargs):
        changed = settings.L2CACHE is not self._configuration
        self._configuration = settings.L2CACHE
        return self._call(settings.L2CACHE if changed else None, function, args, kwargs)

    def run_with_its_settings(self, function):
        """Run a function under the L2CACHE of the last run()."""
        return self._call(None, function, (), {})

    def _call(self, configuration, function, args, kwargs):
        self._pipe.send((configuration, function, args, kwargs))
        assert self._pipe.poll(PATIENCE), f"{function} hangs in the other process"
        try:
            result, failure = self._pipe.recv()
        except EOFError:
            self._process.join()
            raise ProcessDied(self._process.exitcode) from None
        assert failure is None, failure
        return result

    def close(self):
        self._process.kill()
        self._process.join()
        self._pipe.close()


def _serve(pipe):
    django.setup()
    while True:
        try:
            configuration, function, args, kwargs = pipe.recv()
        except EOFError:
            return
        try:
            if configuration is not None:
                admission.test_run = ""
                override_settings(L2CACHE=configuration).enable()
            pipe.send((function(*args, **kwargs), None))
        except Exception:
            pipe.send((None, traceback.format_exc()))
