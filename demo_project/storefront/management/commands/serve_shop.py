import signal
import socket
from contextlib import suppress

from django.core.management import BaseCommand, CommandError, call_command

from demo_project.server import gunicorn
from demo_project.storefront.management.commands.seed_shop import reset_admin_password

USUAL_PORT = 8000


def why_unusable(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        return error
    return None


class Command(BaseCommand):
    help = "Serve the shop on loopback under gunicorn, with some traffic and a new admin password."

    def add_arguments(self, parser):
        parser.add_argument("--port", type=int, help=f"default {USUAL_PORT}, or a free one if that is taken")

    def handle(self, *, port, **options):
        if port is None:
            port = 0 if why_unusable(USUAL_PORT) else USUAL_PORT
        elif error := why_unusable(port):
            raise CommandError(f"Cannot listen on port {port}: {error}")
        # However this command is stopped, it must take the server with it.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with (
            suppress(KeyboardInterrupt),
            gunicorn("--workers=2", "--threads=4", "--graceful-timeout=2", port=port) as (url, server),
        ):
            self.say("Sending some visitors, so that the admin has traffic to show...")
            call_command("browse_shop", url)
            self.say(f"\nShop   {url}/\nCache  {url}/admin/django_l2cache/namespace/")
            self.say(f"Login  admin / {reset_admin_password()}\n\nStop with Ctrl-C.")
            if status := server.wait():
                raise CommandError(f"gunicorn stopped with status {status}.")

    def say(self, text):
        self.stdout.write(text)
        self.stdout.flush()
