"""One contender's side: it answers requests, and says what each cost."""

import cProfile
import hashlib
import pstats
import time
from pathlib import Path
from typing import NamedTuple

from django.db import connection
from django.template.base import Template

from benchmarks import web
from benchmarks.process import BenchmarkError
from benchmarks.traffic.visits import SESSIONS
from benchmarks.worker import Worker


class Answers(NamedTuple):
    seconds: float  # Of processor time, in this process and in its PostgreSQL backend.
    rendered: int  # The requests for which a template was rendered.
    pages: list[bytes]  # A digest of each response's status and body.


class TrafficWorker(Worker):
    def __init__(self, project, contender, place):
        super().__init__(project, contender, place)
        self.cookies = {None: "", **{number: web.start_session() for number in range(SESSIONS)}}
        self.backend = Path(f"/proc/{connection.connection.info.backend_pid}/schedstat")
        self.is_local = connection.connection.info.host.startswith("/") and self.backend.exists()
        self.has_rendered = False
        render = Template._render

        def note_rendering(template, context):
            self.has_rendered = True
            return render(template, context)

        Template._render = note_rendering

    def list_paths(self):
        return self.operations.list_paths()

    def edit(self, name):
        super().edit(name)
        self.contender.notice_edit(name)

    def answer(self, visits):
        responses, rendered = [], 0
        started = self._read_clock()
        for visit in visits:
            self.has_rendered = False
            responses.append(web.send(visit.path + visit.query, self.cookies[visit.session]))
            rendered += self.has_rendered
        seconds = self._read_clock() - started
        pages = (web.comparable((each.status_code, each.content)) for each in responses)
        return Answers(seconds, rendered, [hashlib.sha256(repr(page).encode()).digest() for page in pages])

    def profile(self, visits):
        """Answer as answer() does, and print where the time went."""
        with cProfile.Profile() as profile:
            answers = self.answer(visits)
        pstats.Stats(profile).sort_stats("cumulative").print_stats(60)
        return answers

    def _read_clock(self):
        if not self.is_local:
            raise BenchmarkError("To count PostgreSQL's processor time, it must run on this Linux host.")
        return time.process_time() + int(self.backend.read_text().split()[0]) / 1e9
