"""Runs some of Django's tests in this process. Reads a job as JSON and writes the outcome beside it."""

import json
import os
import re
import sys
from collections import Counter
from pathlib import Path
from unittest import TestSuite, TextTestResult

from django.conf import settings
from django.test.runner import DiscoverRunner
from django.test.utils import iter_test_cases

import django_l2cache
from scripts.orm_tests.committing import isolate_tests_by_copying
from scripts.orm_tests.observer import Observer
from scripts.orm_tests.rehearsal import rehearse_every_read
from tests import settings as our_settings

# It times the XML parser, so it fails at random on a busy machine.
TIMED_TEST = "TestDeserializer.test_crafted_xml_performance"

observer = Observer()
hits_by_test = Counter()


class Result(TextTestResult):
    def startTest(self, test):
        hits_by_test[test.id()] = -observer.hits
        super().startTest(test)

    def stopTest(self, test):
        hits_by_test[test.id()] += observer.hits
        self.errors += [(test, f"{fault}\n") for fault in set(observer.faults)]
        observer.faults.clear()
        super().stopTest(test)

    def printErrors(self):
        """Print nothing: a subtest's description can hold a queryset, whose tables are gone by now."""


class Runner(DiscoverRunner):
    def load_tests_for_label(self, label, discover_kwargs):
        tests = iter_test_cases(super().load_tests_for_label(label, discover_kwargs))
        return TestSuite(test for test in tests if not test.id().endswith(TIMED_TEST))

    def get_resultclass(self):
        return Result

    def suite_result(self, suite, result, **kwargs):
        return result


def configure(job, scratch):
    os.environ["TMPDIR"] = str(scratch)
    os.environ["DJANGO_SETTINGS_MODULE"] = "test_sqlite"
    sys.path.insert(0, job["tests_directory"])
    import runtests

    if our_settings.TEST_VENDOR != "sqlite":
        for alias in settings.DATABASES:
            ours = our_settings.DATABASES[alias]
            settings.DATABASES[alias] = {**ours, "TEST": {"NAME": ours["NAME"]}}
    if job["cached"]:
        settings.L2CACHE = {
            "NAMESPACES": {"all": {"MODELS": ["*"]}},
            "VERSIONS_DIR": str(scratch / "versions"),
        }
        runtests.ALWAYS_INSTALLED_APPS.append("django_l2cache")
    runtests.setup_run_tests(0, None, None, job["apps"])

    if job["commit"]:
        # The restore goes through the driver, where the cache cannot see it.
        isolate_tests_by_copying(
            after_restore=django_l2cache.invalidate if job["cached"] else lambda using: None
        )
    if job["twice"]:
        rehearse_every_read()
    if job["audit"]:
        observer.audit_hits()


def describe(test, traceback):
    # A subtest runs again by the name of its test, and "setUpClass (app.Class)" by that of its class.
    name = getattr(test, "test_case", test).id()
    label = name.partition("(")[2].rstrip(")") or name
    # To count as the same failure, it must come from the same lines of Django's tests.
    place = " ".join(re.findall(r'-tests[/\\](\S+", line \d+)', traceback))
    return {
        "label": label,
        "place": place,
        "hits": hits_by_test[label],
        "traceback": traceback,
    }


def main(job_file):
    job = json.loads(job_file.read_text())
    configure(job, job_file.parent)
    result = Runner(verbosity=0, interactive=False, parallel=1).run_tests(job["labels"])
    failures = [describe(test, trace) for test, trace in result.failures + result.errors]
    failures += [describe(test, "Unexpected success") for test in result.unexpectedSuccesses]
    counts = observer.counts + Counter(tests=result.testsRun, skipped=len(result.skipped))
    outcome = {"counts": counts, "bypasses": observer.bypasses, "failures": failures}
    job_file.with_name("outcome.json").write_text(json.dumps(outcome))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
