import pytest

from tests.support.figures import own_figures, report_when_asked, unreachable_redis


@pytest.fixture(autouse=True)
def _own_figures(library, configure, monkeypatch):
    own_figures(configure, monkeypatch)


@pytest.fixture
def worker(other_process):
    other_process.run(report_when_asked)
    return other_process


@pytest.fixture
def redis_is_down(configure):
    with unreachable_redis(configure):
        yield
