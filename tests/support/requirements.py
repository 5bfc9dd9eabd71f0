import os

import pytest


def require(available, reason):
    """Skip for want of a server, binary or package. CI has them all, so there the test fails."""
    if available:
        return
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)
