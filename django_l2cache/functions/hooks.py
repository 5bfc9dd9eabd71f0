"""Installs the hooks by which a body is seen to use what was made before it, or beside it."""

from functools import cache
from secrets import token_hex

from django.utils.autoreload import file_changed

from . import messages, reuse, secrets, threads

last_edit = ""  # It is in every key. runserver takes up an edited template without restarting.


@cache
def install() -> None:
    messages.install()
    reuse.install()
    secrets.install()
    threads.install()
    file_changed.connect(_note_edit)


def _note_edit(**kwargs: object) -> None:
    global last_edit
    last_edit = token_hex(8)
