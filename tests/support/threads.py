"""Other connections to the test databases: Django gives each thread its own."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from django.db import connections, transaction

PATIENCE = 30  # Seconds after which a wait counts as a hang.


class OtherConnection:
    """A thread that runs what it is handed, in order, and keeps its connections in between."""

    def __init__(self):
        self._thread = ThreadPoolExecutor(max_workers=1)

    def start(self, function, *args, **kwargs):
        return self._thread.submit(function, *args, **kwargs)

    def run(self, function, *args, **kwargs):
        return self.start(function, *args, **kwargs).result(PATIENCE)

    @contextmanager
    def inside(self, context):
        """Keep the thread inside a context manager for the length of the block."""
        self.run(context.__enter__)
        try:
            yield
        except BaseException as error:
            self.run(context.__exit__, type(error), error, error.__traceback__)
            raise
        self.run(context.__exit__, None, None, None)

    def atomic(self, using=None):
        return self.inside(transaction.atomic(using))

    def close(self):
        self.run(connections.close_all)
        self._thread.shutdown()
