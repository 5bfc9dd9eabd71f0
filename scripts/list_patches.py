"""Rewrites the tables in docs/patches.md from the declarations in the package."""

import os
from collections import defaultdict
from pathlib import Path

import django

from django_l2cache.utils import patches

PAGE = Path(__file__).resolve().parent.parent / "docs" / "patches.md"
MARKER = "<!-- The tables below are written by scripts/list_patches.py. -->\n"


def tables():
    lines = []
    for feature in patches.Feature:
        by_reason = defaultdict(list)
        for each in patches.declared:
            if each.feature is feature:
                reason = each.reason.replace("|", "\\|").replace("__", "\\_\\_")
                by_reason[reason] += [f"`{each.owner_name}.{name}`" for name in each.names]
        lines += ["", f"## Installed {feature}", "", "| What | Why |", "|---|---|"]
        lines += sorted(
            f"| {', '.join(sorted(set(names)))} | {reason} |" for reason, names in by_reason.items()
        )
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    django.setup()
    PAGE.write_text(PAGE.read_text().partition(MARKER)[0] + MARKER + tables())
