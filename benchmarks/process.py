"""Runs an object in a fresh interpreter, so that no contender's patches or heap touch another's."""

import multiprocessing
import traceback
from contextlib import suppress

PATIENCE = 300  # Seconds for one call.


class BenchmarkError(Exception):
    pass


class Process:
    """Calls the methods of `factory(*args)`. Whatever goes wrong in one is a BenchmarkError here."""

    def __init__(self, factory, *args):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, factory, args))
        self._process.start()
        theirs.close()

    def begin(self, method, *args):
        """For untimed work in several processes side by side. Follow it with result()."""
        with suppress(ConnectionError):  # result() will say that it has ended.
            self._pipe.send((method, args))

    def result(self):
        if not self._pipe.poll(PATIENCE):
            self._process.kill()
            raise BenchmarkError(f"It gave no answer in {PATIENCE} s.")
        try:
            result, failure = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise BenchmarkError("Its process has ended.") from None
        if failure:
            raise BenchmarkError(failure)
        return result

    def call(self, method, *args):
        self.begin(method, *args)
        return self.result()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._pipe.close()
        self._process.join(10)
        self._process.kill()


def _serve(pipe, factory, args):
    resident = factory(*args)
    while True:
        try:
            method, args = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send((getattr(resident, method)(*args), None))
        except Exception as error:
            pipe.send((None, str(error) if isinstance(error, BenchmarkError) else traceback.format_exc()))
