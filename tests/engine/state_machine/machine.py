"""Random work on three connections, in which every read must equal the database's own answer."""

import itertools
from contextlib import ExitStack
from functools import partial

from django.conf import settings
from django.db import transaction
from django.test import override_settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

import django_l2cache
from tests.engine.state_machine.operations import KEYS, ONE_STATEMENT_READS, READS, WRITES, restore_rows
from tests.engine.state_machine.sessions import AFTER_COMMIT, AFTER_SELECT, BEFORE_COMMIT, manual_transaction
from tests.support.queries import counted, state_of, uncached

NAMESPACES = {
    "defaults": {"library": {"MODELS": ["testapp"]}},
    "two namespaces": {"library": {"MODELS": ["testapp"]}, "books": {"MODELS": ["testapp.Book"]}},
    "shared instances": {"library": {"MODELS": ["testapp"], "READ_ONLY": True}},
    "flushed as a whole": {"library": {"MODELS": ["testapp"], "FLUSH_SCOPE": "namespace"}},
    "small and blocking": {
        "library": {"MODELS": ["testapp"], "SIZE": 2, "BLOCKING": True, "BLOCKING_TIMEOUT": 0.005}
    },
}
TRANSACTIONS = {"atomic": transaction.atomic, "manual": manual_transaction}
SESSIONS = ["a", "b", "snapshot"]
READS_PER_EXAMPLE = 3

keys = st.sampled_from([1, 1, *KEYS])  # Reads and writes should often meet in one row.
sessions = st.sampled_from(SESSIONS)
commit_stops = st.sampled_from([None, BEFORE_COMMIT, AFTER_COMMIT])
# Each action's weight, and the strategies of its arguments.
ACTIONS = {
    "write": (6, st.sampled_from(list(WRITES)), keys, commit_stops),
    "begin_or_set_savepoint": (3, st.sampled_from(list(TRANSACTIONS))),
    "commit_or_release_savepoint": (3, commit_stops),
    "roll_back": (2,),
    "miss_and_stop_before_storing": (3, st.sampled_from(range(READS_PER_EXAMPLE))),
    "start_or_end_request": (1,),
    "reconnect": (1,),
}
_weighted = [
    st.tuples(st.just(name), *arguments)
    for name, (weight, *arguments) in ACTIONS.items()
    for _ in range(weight)
]
actions = st.sampled_from(_weighted).flatmap(lambda action: action)


class WrongAnswer(AssertionError):
    pass


class Machine(RuleBasedStateMachine):
    """A session that an action leaves stopped stays so while others work, until it acts or reads again."""

    def __init__(self, sessions, tally):
        super().__init__()
        self.sessions = sessions
        self.tally = tally
        self.values = itertools.count(10)
        self.cleanup = ExitStack()

    # An example repeats a few reads: among all of them it would seldom ask the same thing twice.
    @initialize(
        namespaces=st.sampled_from(list(NAMESPACES)),
        reads=st.tuples(*[st.tuples(st.sampled_from(list(READS)), keys)] * READS_PER_EXAMPLE),
    )
    def start(self, namespaces, reads):
        self.reads = reads
        value = {**settings.TEST_STORE_SETTINGS, "NAMESPACES": NAMESPACES[namespaces]}
        self.cleanup.enter_context(override_settings(L2CACHE=value))
        self.sessions["a"].do(restore_rows)
        django_l2cache.clear()
        for session in self.sessions.values():
            self.cleanup.callback(session.do, session.leave_everything)
            self.cleanup.callback(session.finish)

    def teardown(self):
        self.cleanup.close()

    # One rule, because Hypothesis leaves a random share of the rules out of each example, and most faults
    # show only where writes, transactions and reads all meet.
    @rule(who=sessions, action=actions, readers=st.lists(sessions, max_size=2, unique=True))
    def step(self, who, action, readers):
        name, *arguments = action
        getattr(self, name)(self.sessions[who], *arguments)
        for reader in readers:
            if not (reader == who and self.sessions[who].is_stopped):
                self.sessions[reader].do(self._read_and_compare, reader)

    def write(self, session, write, key, stop_at):
        session.do(session.write, WRITES[write], key, next(self.values), stop_at=stop_at)

    def begin_or_set_savepoint(self, session, outermost):
        session.do(session.begin, TRANSACTIONS[outermost])

    def commit_or_release_savepoint(self, session, stop_at):
        session.do(session.commit, stop_at=stop_at)

    def roll_back(self, session):
        session.do(session.roll_back)

    def miss_and_stop_before_storing(self, session, which):
        name, key = self.reads[which]
        if name in ONE_STATEMENT_READS:
            expected = []
            session.do(lambda: expected.append(uncached(lambda: READS[name](key))))
            django_l2cache.clear()
            session.do(lambda: _compare(name, READS[name](key), *expected), stop_at=AFTER_SELECT)

    def start_or_end_request(self, session):
        session.do(session.toggle_request)

    def reconnect(self, session):
        session.do(session.reconnect)

    def _read_and_compare(self, who):
        situation = f"transaction of {who}" if self.sessions[who].blocks else "autocommit"
        for name, key in self.reads:
            read = partial(READS[name], key)
            answer, queries = counted(read)
            _compare(name, answer, uncached(read))
            self.tally[situation, "miss" if queries else "hit"] += 1


def _compare(name, answer, expected):
    if state_of(answer) != state_of(expected):
        raise WrongAnswer(f"{name} gave {state_of(answer)}, but the database has {state_of(expected)}")
