"""Positions hold ranges of xids. They must behave as the plain sets would."""

import random
from itertools import groupby

from django_l2cache.stores.postgres.position import Position, subtract

XIDS = range(40)


def random_position(chance):
    xmax, pending = chance.randrange(1, 30), []
    for is_pending, run in groupby(range(xmax), lambda _: chance.random() < 0.4):
        if is_pending:
            xids = list(run)
            pending.append(range(xids[0], xids[-1] + 1))
    return Position(xmax, tuple(pending))


def seen(position):
    return set(range(position.xmax)).difference(*position.pending)


def test_against_sets():
    chance = random.Random(0)
    for _ in range(500):
        one, other = random_position(chance), random_position(chance)
        joined, removed = one.joined(other), chance.sample(XIDS, 9)
        assert set(filter(one.has_seen, XIDS)) == seen(one)
        assert set(filter(joined.has_seen, XIDS)) == seen(one) | seen(other)
        assert joined.covers(one)
        assert one.covers(other) == (one.xmax >= other.xmax and seen(one) >= seen(other))
        assert set().union(*subtract(one.pending, removed)) == set().union(*one.pending) - set(removed)
