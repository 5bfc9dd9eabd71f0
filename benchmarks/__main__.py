"""Compare django_l2cache with no cache and with its peers on PostgreSQL. See docs/performance.md."""

import argparse
import os
import sys
import time
from contextlib import ExitStack
from functools import partial

try:
    from benchmarks import report
    from benchmarks.catalogue import GROWTH, PAGE, WORKLOADS
    from benchmarks.contenders import CONTENDERS
    from benchmarks.growth import FEW_ENTRIES, measure_growth
    from benchmarks.measure import BenchmarkError, measure, require_expected_statements
    from benchmarks.page import serve_demo
    from benchmarks.process import Process
    from benchmarks.services import Services
    from benchmarks.worker import Worker
except ModuleNotFoundError as error:
    sys.exit(f"{error}. Run: pip install -r benchmarks/requirements.txt")

GROUPS = list(dict.fromkeys(workload.group for workload in WORKLOADS.values()))
CHOICES = list(dict.fromkeys([*GROUPS, *WORKLOADS, PAGE.name, GROWTH]))


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    for option, names in (("workloads", CHOICES), ("contenders", list(CONTENDERS))):
        parser.add_argument(
            f"-{option[0]}",
            f"--{option}",
            nargs="+",
            choices=names,
            default=names,
            metavar="NAME",
            help=f"only these, of: {', '.join(names)}",
        )
    parser.add_argument("-r", "--rounds", type=int, default=30, help="batches of each contender (30)")
    parser.add_argument("--entries", type=int, default=10**6, help="the large cache of growth (1000000)")
    parser.add_argument("--write-docs", action="store_true", help="rewrite docs/performance.md and its chart")
    parser.add_argument("--quick", action="store_true", help="5 rounds, without the page and growth")
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="count only each contender's own processor time: steadier on a busy machine, "
        "but without the database's and Redis's share",
    )
    chosen = parser.parse_args()
    if chosen.quick:
        parser.set_defaults(rounds=5, workloads=GROUPS)
    if chosen.cpu_time:
        parser.set_defaults(workloads=GROUPS)
    options = parser.parse_args()
    if options.rounds < 3:
        parser.error("--rounds must be at least 3")
    if options.entries <= FEW_ENTRIES:
        parser.error(f"--entries must be more than {FEW_ENTRIES}")
    if options.cpu_time and {PAGE.name, GROWTH} & {*options.workloads}:
        parser.error(f"--cpu-time does not apply to {PAGE.name} and {GROWTH}")
    if options.write_docs and (options.workloads != CHOICES or options.contenders != list(CONTENDERS)):
        parser.error("--write-docs needs a full run, with all workloads and contenders")
    return options


def run_workload(workload, runners, rounds):
    started = time.monotonic()
    figures = measure(workload, runners, rounds)
    for name, figure in figures.items():
        require_expected_statements(workload, CONTENDERS[name], figure)
    times = ", ".join(f"{name} {figure.microseconds:,.1f}" for name, figure in figures.items())
    print(f"{workload.name} ({time.monotonic() - started:.0f} s): {times}", file=sys.stderr)
    return figures


def run_orm_workloads(services, template, contenders, options):
    figures, workers = {}, {}
    with ExitStack() as stack:
        for workload in WORKLOADS.values():
            suited = [contender for contender in contenders if workload.suits(contender)]
            if not suited or {workload.name, workload.group}.isdisjoint(options.workloads):
                continue
            for contender in suited:
                if contender.name not in workers:
                    worker = partial(Worker, cpu_time=options.cpu_time)
                    process = Process(worker, contender, services.place(contender, template))
                    workers[contender.name] = stack.enter_context(process)
            runners = {contender.name: workers[contender.name] for contender in suited}
            figures[workload.name] = run_workload(workload, runners, options.rounds)
    return figures


def run(services, options):
    plain = CONTENDERS["none"]
    # No cache always runs: its data is what the others must return.
    contenders = [each for each in CONTENDERS.values() if each is plain or each.name in options.contenders]
    template = services.place(plain)
    with Process(Worker, plain, template) as worker:
        worker.call("create_rows")
    services.analyze(template)
    figures = run_orm_workloads(services, template, contenders, options)
    if PAGE.name in options.workloads:
        sites = serve_demo(services, [contender for contender in contenders if PAGE.suits(contender)])
        figures[PAGE.name] = run_workload(PAGE, sites, options.rounds)
    growth = None
    if GROWTH in options.workloads and "l2cache" in options.contenders:
        print(f"growth: storing {options.entries:,} entries", file=sys.stderr)
        growth = measure_growth(services, template, options.rounds, options.entries)
    sections = report.sections(figures, growth, services.describe(), options.rounds)
    print("", *filter(None, sections.values()), sep="\n\n")
    if options.write_docs:
        report.rewrite_document(sections, figures)


def main():
    options = parse_arguments()
    os.environ["PYTHONHASHSEED"] = "0"  # the same dictionary layouts in every contender's process
    os.environ.pop("DJANGO_L2CACHE_VERIFY", None)  # it would run every slow path too
    try:
        with Services() as services:
            run(services, options)
    except BenchmarkError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
