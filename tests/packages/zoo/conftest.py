import pytest

from tests.packages.zoo.models import Pen


@pytest.fixture
def pen(database):
    return Pen.objects.create(name="North")
