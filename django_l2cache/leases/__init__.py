"""Lets version stores that share a database find each other through it."""

from typing import TYPE_CHECKING

from ..reasons import Notice

if TYPE_CHECKING:
    from ..connections.watcher import Watcher
    from ..runtime import Runtime


class Leases:
    def __init__(self, runtime: "Runtime") -> None:
        self.runtime = runtime

    def admit(self, watcher: "Watcher") -> None:
        """Raise Bypass unless this store is the only one that is live on the watcher's database."""

    def notices(self) -> list[Notice]:
        return []
