"""Tells the project's own code from that of libraries, and finds the line of it that is running."""

import os
import sys
import sysconfig
from traceback import walk_stack
from types import FrameType

_STANDARD_LIBRARY = tuple(os.path.join(sysconfig.get_path(name), "") for name in ("stdlib", "platstdlib"))
_STARTED_IN = os.path.join(os.path.abspath(os.curdir), "")
# A line of these packages never explains a refusal.
FRAMEWORKS = sys.stdlib_module_names | {"django", "django_l2cache", "asgiref", "jinja2"}


def is_library(path: str) -> bool:
    return path.startswith(_STANDARD_LIBRARY) or "site-packages" in path or "dist-packages" in path


def callers_location() -> str:
    """Return the innermost line of a template or of the project, or else of a library, as "file:line"."""
    in_library = ""
    for frame, line in walk_stack(sys._getframe()):
        module, path = str(frame.f_globals.get("__name__")), frame.f_code.co_filename
        if module == "django_l2cache.middleware":  # Only the server lies beyond.
            break
        if in_template := _template_location(frame, module):
            return in_template
        if module.partition(".")[0] not in FRAMEWORKS:
            if not is_library(path):
                return f"{path.removeprefix(_STARTED_IN)}:{line}"
            in_library = in_library or f"{path.rpartition('-packages' + os.sep)[2]}:{line}"
    return in_library


def _template_location(frame: FrameType, module: str) -> str:
    if (template := frame.f_globals.get("__jinja_template__")) is not None:
        return f"{template.name or 'template'}:{template.get_corresponding_lineno(frame.f_lineno)}"
    if module == "django.template.base" and frame.f_code.co_name == "render_annotated":
        node = frame.f_locals["self"]
        if node.token is not None and hasattr(node, "origin"):
            return f"{node.origin.template_name or 'template'}:{node.token.lineno}"
    return ""
