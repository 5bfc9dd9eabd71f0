"""Runs an object in a fresh interpreter, so that no contender's patches or heap touch another's."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

_resident = None


class Process:
    def __init__(self, factory, *args):
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self._started = self._pool.submit(_start, factory, *args)

    def submit(self, method, *args):
        self._started.result()
        return self._pool.submit(_call, method, *args)

    def call(self, method, *args):
        return self.submit(method, *args).result()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._pool.shutdown(cancel_futures=True)


def call_all(processes, method, *args):
    """Call a dictionary's processes side by side. For work that is not timed."""
    futures = {key: process.submit(method, *args) for key, process in processes.items()}
    return {key: future.result() for key, future in futures.items()}


def _start(factory, *args):
    global _resident
    _resident = factory(*args)


def _call(method, *args):
    return getattr(_resident, method)(*args)
