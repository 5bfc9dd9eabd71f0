"""Profile one contender on one workload, and say why its reads were not hits."""

import argparse
import cProfile
import pstats
from collections import Counter

from django.db import connection

from benchmarks.catalogue import WORKLOADS
from benchmarks.contenders import CONTENDERS
from benchmarks.measure import Figure
from benchmarks.process import Process
from benchmarks.services import Services
from benchmarks.worker import Worker


class ProfilingWorker(Worker):
    def show_time(self, workload, batches):
        figure = Figure.of([self.time(workload, batch) for batch in batches])
        print(
            f"Per call: {figure.microseconds:,.1f} µs of processor time (best {min(figure.rounds):,.1f}), "
            f"{figure.reads:.3g} reads, {figure.writes:.3g} writes, {figure.own:.3g} of the cache's own"
        )

    def show_statements(self, workload, batch):
        sent = Counter()

        def note(execute, sql, *args):
            sent[sql if len(sql) < 200 else f"{sql[:50]} ... {sql[-150:]}"] += 1
            return execute(sql, *args)

        with connection.execute_wrapper(note):
            self.run(workload, batch)
        for sql, count in sent.most_common(10):
            print(f"{count} in {workload.calls} calls: {sql}")
        if self.contender.is_ours:
            from django_l2cache import stats

            print("Since the process began:", stats()["main"])

    def show_profile(self, workload, batches, options):
        with cProfile.Profile() as profile:
            for batch in batches:
                self.run(workload, batch)
        print(f"\nA profile of {len(batches) * workload.calls} calls:")
        pstats.Stats(profile).sort_stats(options.sort).print_stats(options.lines)
        if options.output:
            profile.dump_stats(options.output)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tune", description=__doc__)
    parser.add_argument("workload", choices=WORKLOADS)
    parser.add_argument("contender", choices=CONTENDERS, nargs="?", default="l2cache")
    parser.add_argument("-r", "--rounds", type=int, default=5, help="batches to time, and to profile (5)")
    parser.add_argument("-s", "--sort", default="tottime", help="a key of pstats (tottime)")
    parser.add_argument("-n", "--lines", type=int, default=40, help="of the profile; 0 for none (40)")
    parser.add_argument("-o", "--output", help="also save the profile in this file")
    return parser.parse_args()


def main():
    options = parse_arguments()
    workload, contender, rounds = WORKLOADS[options.workload], CONTENDERS[options.contender], options.rounds
    with Services(keep_content=True) as services:
        place = services.place(contender, workload.project)
        with Process(ProfilingWorker, workload.project, contender, place, True) as worker:
            worker.call("prepare", workload)
            worker.call("digest", workload, 0)
            worker.call("show_time", workload, range(1, rounds + 1))
            worker.call("show_statements", workload, rounds + 1)
            if options.lines or options.output:
                worker.call("show_profile", workload, range(rounds + 2, 2 * rounds + 2), options)


if __name__ == "__main__":
    main()
