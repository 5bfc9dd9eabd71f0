"""Sends the same requests to every contender in turn, and compares the answers with the uncached ones."""

import random
import statistics
from dataclasses import dataclass, field

from benchmarks.process import BenchmarkError
from benchmarks.traffic.visits import Visit, draw_visits

REFERENCE = "none"
# Without a cache no request gains from another, so a sample tells their cost.
SAMPLE_EVERY = 10
# A page cache may want to see a page more than once before it stores it.
WARMING_VISITS = 3
CRAWL_TURN = 16
HIT_ROUNDS, HIT_PAGES = 9, 12


@dataclass
class Tally:
    requests: int = 0
    seconds: float = 0
    rendered: int = 0
    stale: int = 0

    def add(self, visits, answers, right_pages):
        self.requests += len(visits)
        self.seconds += answers.seconds
        self.rendered += answers.rendered
        self.stale += sum(
            page != right_pages[visit.path] for visit, page in zip(visits, answers.pages, strict=True)
        )

    @property
    def milliseconds(self):
        return self.seconds / self.requests * 1000


@dataclass
class Study:
    """The workers of one site by name, with no cache among them."""

    workers: dict
    method: str = "answer"
    paths: list[str] = field(init=False)

    def __post_init__(self):
        self.paths = self.workers[REFERENCE].call("list_paths")
        self.crawl = [Visit(path) for path in self.paths]
        self.right_pages = self._render_every_page()

    def measure_traffic(self, edits, turn):
        """Return a Tally for each contender, of the requests that follow each of `edits`."""
        self._warm([*self.crawl * WARMING_VISITS, *draw_visits(self.paths, "warming")])
        tallies = {name: Tally() for name in self.workers}
        for edit in edits:
            self._edit(edit)
            self._visit(draw_visits(self.paths, edit), tallies, turn)
        return tallies

    def measure_crawls(self, edits):
        """Return for each of `edits` a Tally for each contender, of one visit to every page after it."""
        tallies = {}
        for edit in edits:
            self._warm(self.crawl * WARMING_VISITS)
            self._edit(edit)
            tallies[edit] = {name: Tally() for name in self.workers}
            self._visit(self.crawl, tallies[edit], CRAWL_TURN, sample_every=1)
        return tallies

    def measure_hits(self):
        """Return each contender's milliseconds for a page that it has seen: the median of some rounds."""
        visits = [visit for visit in self.crawl if "contact" not in visit.path]
        visits = random.Random(0).sample(visits, HIT_PAGES)
        self._warm(visits * WARMING_VISITS)
        rounds = [{name: Tally() for name in self.workers} for _ in range(HIT_ROUNDS)]
        for tallies in rounds:
            self._visit(
                visits * SAMPLE_EVERY, tallies, HIT_PAGES * SAMPLE_EVERY, sample_every=SAMPLE_EVERY + 1
            )
        return {name: statistics.median(each[name].milliseconds for each in rounds) for name in self.workers}

    def _warm(self, visits):
        for name, worker in self.workers.items():
            if name != REFERENCE:
                worker.call("answer", visits)

    def _edit(self, edit):
        for worker in self.workers.values():
            worker.call("edit", edit)
        before, self.right_pages = self.right_pages, self._render_every_page()
        if (before == self.right_pages) != (edit == "save_draft"):
            raise BenchmarkError(f"Every edit but a draft must change some page, and {edit!r} did otherwise.")

    def _render_every_page(self):
        return dict(zip(self.paths, self.workers[REFERENCE].call("answer", self.crawl).pages, strict=True))

    def _visit(self, visits, tallies, turn, sample_every=SAMPLE_EVERY):
        """The contenders take turns of `turn` requests, so that a slow spell of the machine falls on all."""
        for start in range(0, len(visits), turn):
            for name in random.sample(list(self.workers), len(self.workers)):
                step, method = (sample_every, "answer") if name == REFERENCE else (1, self.method)
                own = visits[start : start + turn : step]
                tallies[name].add(own, self.workers[name].call(method, own), self.right_pages)
