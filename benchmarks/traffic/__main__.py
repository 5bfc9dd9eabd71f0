"""Measure page caches on a site's traffic, on PostgreSQL. See docs/performance.md."""

import argparse
import os
import sys
from contextlib import ExitStack, contextmanager

from benchmarks import report
from benchmarks.process import BenchmarkError, Process
from benchmarks.services import Services
from benchmarks.traffic.contenders import SITES, earlier_release
from benchmarks.traffic.measure import REFERENCE, Study
from benchmarks.traffic.worker import TrafficWorker

CRAWLED_EDITS = {
    "save_draft": "Save a draft",
    "publish": "Publish a story",
    "change_snippet": "Rename a writer",
}


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.traffic", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"only these, of: {', '.join(PARTS)}")
    names = list(dict.fromkeys(each.name for site in SITES.values() for each in site.contenders))
    parser.add_argument("-c", "--contenders", nargs="*", choices=names, default=names, help="only these")
    parser.add_argument("--against", metavar="COMMIT", help="also measure the package as it was then")
    parser.add_argument("--profile", action="store_true", help="print a profile of each batch of requests")
    parser.add_argument("--keep", action="store_true", help="reuse the generated content, and keep it")
    parser.add_argument("--write-docs", action="store_true", help="rewrite the tables in the documents")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if options.write_docs and (options.against or options.profile or options.contenders != names):
        parser.error("--write-docs does not go with --against, --profile or --contenders")
    return options


@contextmanager
def start_study(services, site, contenders, options):
    chosen = [each for each in contenders if each.name in (REFERENCE, *options.contenders)]
    if options.against:
        chosen.append(earlier_release(options.against))
    with ExitStack() as stack:
        workers = {
            each.name: stack.enter_context(
                Process(TrafficWorker, site.project, each, services.place(each, site.project))
            )
            for each in chosen
        }
        yield Study(workers, "profile" if options.profile else "answer"), chosen


def require_fresh(contenders, tallies):
    """A difference without a cache means that the comparison itself is wrong."""
    for each in contenders:
        if each.name.startswith((REFERENCE, "l2cache")) and (stale := tallies[each.name].stale):
            raise BenchmarkError(f"WRONG DATA: {each.label} answered {stale} requests with another page.")


def tabulate_traffic(services, site, options):
    with start_study(services, site, site.contenders, options) as (study, contenders):
        tallies = study.measure_traffic(site.edits, site.turn)
    require_fresh(contenders, tallies)
    rows = []
    for contender in contenders:
        tally = tallies[contender.name]
        speed = tallies[REFERENCE].milliseconds / tally.milliseconds
        whole = 1 - tally.rendered / tally.requests
        rows.append(
            [
                contender.label,
                f"{tally.milliseconds:.2f}",
                f"{speed:.1f}x",
                f"{whole:.1%}",
                f"{tally.stale:,}",
            ]
        )
    header = ["CPU ms per request", "Against no cache", "Served whole", "Stale responses"]
    return report.format_table([f"{site.label}, {len(study.paths)} pages", *header], rows)


def tabulate_stored_pages(services, site, options):
    ours = [each for each in site.contenders if each.is_ours or each.name == REFERENCE]
    with start_study(services, site, ours, options) as (study, contenders):
        hits = study.measure_hits()
        crawls = study.measure_crawls(CRAWLED_EDITS)
    speeds = (f"{ms:.2f} ms, {hits[REFERENCE] / ms:.0f}x" for ms in hits.values())
    rows = [["One stored page", *speeds]]
    for edit, tallies in crawls.items():
        require_fresh(contenders, tallies)
        costs = (f"{tally.seconds:.2f} s, {tally.rendered} rendered" for tally in tallies.values())
        rows.append([f"{CRAWLED_EDITS[edit]}, then visit all {len(study.paths)} pages", *costs])
    return report.format_table([f"{site.label}, CPU time", *(each.label for each in contenders)], rows)


PARTS = {  # By the name of its block in the documents.
    "wagtail-traffic": (tabulate_traffic, SITES["wagtail"]),
    "cms-traffic": (tabulate_traffic, SITES["django-cms"]),
    "stored-pages": (tabulate_stored_pages, SITES["wagtail"]),
}


def main():
    options = parse_arguments()
    os.environ["PYTHONHASHSEED"] = "0"  # The same dictionary layouts in every contender's process.
    os.environ.pop("DJANGO_L2CACHE_VERIFY", None)  # With it, every slow path would run too.
    try:
        for name in options.parts or PARTS:
            tabulate, site = PARTS[name]
            with Services(options.keep) as services:
                table = tabulate(services, site, options)
            print(table, end="\n\n", flush=True)
            if options.write_docs:
                report.fill_blocks({name: table})
    except BenchmarkError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
