import pytest
from django.contrib.auth.models import Permission, User
from django.test import Client

from tests.support.figures import own_figures, report_when_asked


@pytest.fixture
def staff(library, configure, monkeypatch):
    """Log in as a member of staff with these permissions: "view", "inspect", "clear"."""
    own_figures(configure, monkeypatch)

    def log_in(*permissions, **options):
        user = User.objects.create_user("-".join(["staff", *permissions]), is_staff=True)
        codenames = [f"{name}_namespace" for name in permissions]
        user.user_permissions.set(Permission.objects.filter(codename__in=codenames))
        assert user.user_permissions.count() == len(permissions)
        client = Client(**options)
        client.force_login(user)
        return client

    return log_in


@pytest.fixture
def operator(staff):
    return staff("view", "inspect", "clear")


@pytest.fixture
def worker(staff, other_process):
    other_process.run(report_when_asked)
    return other_process
