"""Gathers the patches by which cached code is seen to use what was made before it, or beside it."""

from secrets import token_hex

from django.utils.autoreload import file_changed

from . import cache_backends, clock, messages, pending, reuse, secrets

__all__ = ["cache_backends", "clock", "messages", "pending", "reuse", "secrets"]

last_edit = ""  # This text is in every key, since runserver takes up an edited template without restarting.


def _note_edit(**kwargs: object) -> None:
    global last_edit
    last_edit = token_hex(8)


file_changed.connect(_note_edit)
