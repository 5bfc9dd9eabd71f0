"""L2CACHE_TEST_SEED and L2CACHE_TEST_EXAMPLES make the search a different or a longer one."""

import os
from collections import Counter

import hypothesis
import pytest
from hypothesis.stateful import run_state_machine_as_test

from tests.engine.state_machine.faults import FAULTS
from tests.engine.state_machine.machine import SESSIONS, Machine, WrongAnswer
from tests.engine.state_machine.sessions import Session, stoppable_commits

SEED = int(os.environ.get("L2CACHE_TEST_SEED", 0))
EXAMPLES = int(os.environ.get("L2CACHE_TEST_EXAMPLES", 40))


@pytest.fixture
def search(new_connection):
    """Run the machine, and return its count of hits and misses by situation."""
    sessions = {name: Session(new_connection()) for name in ("a", "b")}
    sessions["snapshot"] = Session(new_connection(), repeatable_read=True)

    def run(**options):
        tally = Counter()
        settings = hypothesis.settings(
            stateful_step_count=50,
            database=None,
            deadline=None,
            derandomize=False,
            report_multiple_bugs=False,
            suppress_health_check=list(hypothesis.HealthCheck),
            **options,
        )
        with stoppable_commits():
            run_state_machine_as_test(
                hypothesis.seed(SEED)(lambda: Machine(sessions, tally)), settings=settings
            )
        return tally

    return run


def test_every_read_equals_the_databases_answer_and_many_are_hits(search):
    tally = search(max_examples=EXAMPLES)
    print(*sorted(tally.items()), sep="\n")
    assert tally["autocommit", "hit"] > tally["autocommit", "miss"] / 4
    for who in SESSIONS:
        assert tally[f"transaction of {who}", "hit"], who


@pytest.mark.parametrize("fault", FAULTS)
def test_the_machine_catches_a_protocol_with_a_step_removed(search, fault):
    # The search ends at the first wrong answer, so the limit is only for bad luck.
    # Hypothesis wraps the error in a group if its replay passes, as it may with other transaction ids.
    with fault(), pytest.RaisesGroup(WrongAnswer, allow_unwrapped=True):
        search(max_examples=2000, phases=[hypothesis.Phase.generate])
