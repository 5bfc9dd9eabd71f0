"""Fetches the tests of the installed Django, which ship only in its source distribution."""

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import django

CHECKOUT = Path(__file__).resolve().parents[2]
DOWNLOADS = CHECKOUT / ".downloads"


def django_tests_directory():
    name = f"django-{django.__version__}"
    tests = DOWNLOADS / f"{name}-tests"
    if tests.exists():
        return tests
    DOWNLOADS.mkdir(exist_ok=True)
    # An interrupted download must not leave half a test suite behind.
    with tempfile.TemporaryDirectory(dir=DOWNLOADS) as scratch:
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--no-binary=Django"]
        if subprocess.run([*download, f"--dest={scratch}", f"Django=={django.__version__}"]).returncode:
            sys.exit(f"Could not download the source distribution of Django {django.__version__}.")
        [archive] = Path(scratch).glob("*.tar.gz")
        with tarfile.open(archive) as source:
            members = [member for member in source if member.name.startswith(f"{name}/tests/")]
            source.extractall(scratch, members, filter="data")
        Path(scratch, name, "tests").rename(tests)
    return tests
