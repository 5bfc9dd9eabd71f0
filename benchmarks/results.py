import json
from pathlib import Path

from benchmarks.measure import Figure

SAVED = Path(__file__).resolve().parent.parent / "build" / "benchmark.json"


class Results:
    """What has been measured. With a path, it starts from what is saved there."""

    def __init__(self, path):
        self.path = path
        saved = json.loads(path.read_text()) if path and path.exists() else {}
        self.figures = {  # by workload, then by contender
            name: {key: Figure(*figure) for key, figure in figures.items()}
            for name, figures in saved.get("figures", {}).items()
        }
        self.stale = saved.get("stale", {})  # by project, then by contender: the edits that it missed
        self.machine = saved.get("machine", "")

    def forget(self, names):
        """Drop what is about to be measured again, so that a failure leaves no old figure in its place."""
        self.figures = {key: each for key, each in self.figures.items() if key.split(":")[0] not in names}

    def save(self):
        if self.path:
            self.path.parent.mkdir(exist_ok=True)
            draft = self.path.with_suffix(".new")
            draft.write_text(
                json.dumps({"figures": self.figures, "stale": self.stale, "machine": self.machine})
            )
            draft.replace(self.path)
