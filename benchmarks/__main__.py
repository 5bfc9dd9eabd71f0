"""Compare django_l2cache with no cache and with its peers on PostgreSQL. See docs/performance.md."""

import argparse
import os
import sys
import time
import traceback
from contextlib import ExitStack, contextmanager
from functools import partial

try:
    from benchmarks import report
    from benchmarks.catalogue import EDITS, WORKLOADS
    from benchmarks.contenders import CONTENDERS
    from benchmarks.growth import STUDIES
    from benchmarks.measure import Lineup, check_edits, measure
    from benchmarks.process import BenchmarkError, Process
    from benchmarks.results import SAVED, Results
    from benchmarks.services import Services
    from benchmarks.worker import Worker
except ModuleNotFoundError as error:
    sys.exit(f"{error}. Run: pip install -r benchmarks/requirements.txt")

GROUPS = list(dict.fromkeys(workload.group for workload in WORKLOADS.values()))
CHOICES = list(dict.fromkeys([*GROUPS, *WORKLOADS, *STUDIES]))


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    for option, names in (("workloads", CHOICES), ("contenders", list(CONTENDERS))):
        parser.add_argument(
            f"-{option[0]}",
            f"--{option}",
            nargs="*",
            choices=names,
            default=names,
            metavar="NAME",
            help=f"only these, of: {', '.join(names)}",
        )
    parser.add_argument(
        "-r", "--rounds", type=int, help="batches of each contender; by default, as many as fit in a set time"
    )
    parser.add_argument(
        "--write-docs",
        action="store_true",
        help=f"save each result in {SAVED.parent.name}/{SAVED.name}, and rewrite docs/performance.md and its "
        "chart from all that is saved there; with -w and no name, measure nothing",
    )
    parser.add_argument("--quick", action="store_true", help=f"3 rounds, without {', '.join(STUDIES)}")
    parser.add_argument("--keep", action="store_true", help="reuse the generated content, and keep it")
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="count only each contender's own processor time: steadier on a busy machine, "
        "but without the database's and Redis's share",
    )
    if parser.parse_args().quick:
        parser.set_defaults(rounds=3, workloads=GROUPS)
    options = parser.parse_args()
    if options.rounds is not None and options.rounds < 3:
        parser.error("--rounds must be at least 3")
    if options.write_docs and (options.quick or options.cpu_time or options.contenders != list(CONTENDERS)):
        parser.error("--write-docs does not go with --quick, --cpu-time or --contenders")
    return options


class Run:
    def __init__(self, services, results, options):
        self.services = services
        self.results = results
        self.options = options
        self.failures = []

    def all(self):
        chosen = [w for w in WORKLOADS.values() if {w.name, w.group} & {*self.options.workloads}]
        self.results.forget([*(workload.name for workload in chosen), *self.options.workloads])
        for project in dict.fromkeys(workload.project for workload in chosen):
            with self.step(project):
                self.project(project, [workload for workload in chosen if workload.project == project])
        for name, study in STUDIES.items():
            if name in self.options.workloads:
                with self.step(name):
                    self.results.figures |= study(self.services, self.options.rounds, self.options.cpu_time)

    def project(self, project, workloads):
        # No cache always runs: its data is what the others must return.
        names = {name for each in workloads for name in each.contenders} & {"none", *self.options.contenders}
        with ExitStack() as stack:
            workers = {}
            for contender in (each for each in CONTENDERS.values() if each.name in names):
                place = self.services.place(contender, project)
                process = Process(Worker, project, contender, place, self.options.cpu_time)
                workers[contender.name] = stack.enter_context(process)
            for workload in workloads:
                if suited := {name: workers[name] for name in workers if name in workload.contenders}:
                    with self.step(workload.name):
                        lineup = Lineup(suited, partial(self.fail, workload.name))
                        self.results.figures[workload.name] = measure(workload, lineup, self.options.rounds)
            if pages := [each for each in workloads if each.group == "pages"]:
                self.edits(project, pages, workers)

    def edits(self, project, pages, workers):
        name = f"edits of {project}"
        self.results.stale.pop(project, None)
        with self.step(name):
            stale = check_edits(EDITS[project], pages, Lineup(workers, partial(self.fail, name)))
            self.results.stale[project] = stale
            for contender, edits in stale.items():
                if edits and CONTENDERS[contender].is_ours:
                    self.fail(name, contender, f"WRONG DATA: a page was stale after {', '.join(edits)}.")

    def fail(self, step, contender, why):
        where = f"{step}, {contender}" if contender else step
        self.failures.append(f"{where}: {why.strip().splitlines()[-1]}")
        print(f"FAILED {where}: {why}", file=sys.stderr)

    @contextmanager
    def step(self, name):
        """A step that fails loses its own figures, and no others."""
        started = time.monotonic()
        try:
            yield
        except Exception as error:
            self.fail(name, None, str(error) if isinstance(error, BenchmarkError) else traceback.format_exc())
        self.results.save()
        print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)


def main():
    options = parse_arguments()
    os.environ["PYTHONHASHSEED"] = "0"  # the same dictionary layouts in every contender's process
    os.environ.pop("DJANGO_L2CACHE_VERIFY", None)  # it would run every slow path too
    results = Results(SAVED if options.write_docs else None)
    try:
        with Services(options.keep) as services:
            run = Run(services, results, options)
            if options.workloads:
                results.machine = report.describe_machine(services.describe())
                run.all()
        print("", *filter(None, report.sections(results).values()), sep="\n\n")
        if options.write_docs:
            report.rewrite_documents(results)
    except BenchmarkError as error:
        sys.exit(str(error))
    if run.failures:
        sys.exit("\n- ".join(["\nThese failed:", *run.failures]))


if __name__ == "__main__":
    main()
