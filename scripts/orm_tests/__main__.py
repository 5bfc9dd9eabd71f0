import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import django

from scripts.orm_tests.source import CHECKOUT, django_tests_directory

# Much of a test's time grows with the number of tables, so each process installs only a few apps.
APPS_PER_PROCESS = 10
PROCESS_TIMEOUT = 1200
DATABASE = os.environ.get("L2CACHE_TEST_DATABASE") or "sqlite"
COUNTS = (
    *("tests", "skipped", "first-level hits", "second-level hits", "hits compared with the database"),
    *("misses", "bypasses"),
)
ANYWAY = "fail without the cache too"
SAVED = "fail only for want of a query that the cache saved"
FAULT = "fail through a fault of the cache"


def parse_arguments():
    parser = argparse.ArgumentParser(
        prog="python -m scripts.orm_tests", description="Run Django's own ORM tests with every model cached."
    )
    parser.add_argument("labels", nargs="*", help="apps, modules, classes or tests (default: apps.txt)")
    parser.add_argument("--commit", action="store_true", help="run TestCase in autocommit (second level)")
    parser.add_argument("--twice", action="store_true", help="make each read twice, and audit every hit")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes at a time")
    parser.add_argument("--verbose", action="store_true", help="list bypasses, and the excused tests")
    arguments = parser.parse_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be 1 or more")
    if arguments.commit and DATABASE != "sqlite":
        parser.error("--commit works only on SQLite")
    return arguments


def run_in_new_process(**job):
    with tempfile.TemporaryDirectory() as scratch:
        job_file = Path(scratch, "job.json")
        job_file.write_text(json.dumps(job))
        command = [sys.executable, "-m", "scripts.orm_tests.batch", job_file]
        done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, timeout=PROCESS_TIMEOUT)
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}\nCould not run {' '.join(job['labels'])}")
        return json.loads(Path(scratch, "outcome.json").read_text())


def check_batch(labels, twice, **options):
    """Run the tests with the cache, and give each failure a verdict by running it again in other ways."""
    run = partial(run_in_new_process, apps=labels, twice=twice, **options)
    outcome = run(labels=labels, cached=True, audit=twice)
    failures = outcome["failures"]
    if failures and not twice:
        # All of the batch, so that each test meets the cache in the same state as before.
        audited = run(labels=labels, cached=True, audit=True)["failures"]
        still_failing = {failure["label"] for failure in audited}
        for failure in failures:
            if failure["hits"] and failure["label"] not in still_failing:
                failure["verdict"] = SAVED
        seen = {failure["label"] for failure in failures}
        failures += [failure for failure in audited if failure["label"] not in seen]
    if unexplained := [failure for failure in failures if "verdict" not in failure]:
        baseline = run(labels=sorted({each["label"] for each in unexplained}), cached=False, audit=False)
        known = {(failure["label"], failure["place"]) for failure in baseline["failures"]}
        for failure in unexplained:
            failure["verdict"] = ANYWAY if (failure["label"], failure["place"]) in known else FAULT
    return outcome


def describe_run(arguments):
    modes = {
        "in autocommit": arguments.commit,
        "each read twice": arguments.twice,
        "fast paths verified": os.environ.get("DJANGO_L2CACHE_VERIFY", "") not in ("", "0"),
    }
    return ", ".join([f"Django {django.__version__} on {DATABASE}", *filter(modes.get, modes)])


def main():
    arguments, started = parse_arguments(), time.monotonic()
    tests = django_tests_directory()
    labels = arguments.labels or Path(__file__).with_name("apps.txt").read_text().split()
    if unknown := [label for label in labels if not (tests / label.partition(".")[0]).is_dir()]:
        sys.exit(f"Django {django.__version__} has no such tests: {', '.join(unknown)}")
    batches = [labels[start : start + APPS_PER_PROCESS] for start in range(0, len(labels), APPS_PER_PROCESS)]
    check = partial(check_batch, tests_directory=str(tests), commit=arguments.commit, twice=arguments.twice)

    counts, bypasses, failed = Counter(), Counter(), defaultdict(set)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        for outcome in pool.map(check, batches):
            counts.update(outcome["counts"])
            bypasses.update(outcome["bypasses"])
            for failure in outcome["failures"]:
                failed[failure["verdict"]].add(failure["label"])
                if failure["verdict"] == FAULT:
                    print(f"FAILED {failure['label']}\n{failure['traceback']}", flush=True)

    if arguments.verbose:
        for description, count in bypasses.most_common():
            print(f"{count:8} bypassed: {description}")
        for verdict in (ANYWAY, SAVED):
            print(f"These {verdict}:", *sorted(failed[verdict]), sep="\n  ")
    print(f"{describe_run(arguments)}: {time.monotonic() - started:.0f} s")
    for name in COUNTS:
        print(f"{counts[name]:8} {name}")
    for verdict in (ANYWAY, SAVED, FAULT):
        print(f"{len(failed[verdict]):8} {verdict}")
    level = "second-level hits" if arguments.commit else "first-level hits"
    if not counts[level]:
        sys.exit(f"There were no {level}, so this run shows nothing about the cache.")
    sys.exit(1 if failed[FAULT] else 0)


main()
