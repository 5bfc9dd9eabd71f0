"""Two test cases that can only pass side by side, each in a worker of its own."""

import time

from django.contrib.auth.models import Group
from django.test import TransactionTestCase

from django_l2cache.testing import uncached
from tests.settings import TEST_DIR


def name():
    return Group.objects.get(pk=1).name


class Worker:
    def meet(self, step):
        (TEST_DIR / f"{step} {type(self).__name__}").touch()
        deadline = time.monotonic() + 100
        while len(list(TEST_DIR.glob(f"{step} *"))) < 2:
            assert time.monotonic() < deadline, "the other worker did not come"
            time.sleep(0.01)

    def test(self):
        own = type(self).__name__
        Group.objects.create(pk=1, name=own)
        self.meet("written")
        if own == "Second":
            self.meet("cached")
        assert name() == own
        if own == "First":
            self.meet("cached")
        else:
            Group.objects.update(name="changed")
            assert name() == (own := "changed")
        self.meet("changed")
        with self.assertNumQueries(0):
            assert name() == own
        self.meet("done")
        with uncached(), self.assertNumQueries(2):
            assert name() == name() == own


class First(Worker, TransactionTestCase):
    pass


class Second(Worker, TransactionTestCase):
    pass
