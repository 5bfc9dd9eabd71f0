"""The demo's settings, with a strict content security policy."""

from demo_project import settings as demo
from demo_project.settings import *  # noqa: F403

POLICY = "default-src 'self'; object-src 'none'; base-uri 'none'"
MIDDLEWARE = [f"{__name__}.policy_middleware", *demo.MIDDLEWARE]


def policy_middleware(get_response):
    def middleware(request):
        response = get_response(request)
        response["Content-Security-Policy"] = POLICY
        return response

    return middleware
