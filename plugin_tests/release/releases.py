"""The releases that are pinned. Each has a folder of records, named by its commit."""

from dataclasses import dataclass
from pathlib import Path

import yaml


@dataclass(frozen=True, order=True)
class Release:
    """Later releases compare as greater."""

    number: int
    commit: str

    def __str__(self):
        return self.commit

    @property
    def folder(self):
        return Path(__file__).resolve().parent / self.commit

    @property
    def files(self):
        return self.folder / "files"

    def record(self, name):
        return yaml.safe_load((self.folder / f"{name}.yml").read_text())


RELEASES = FIRST, SECOND = Release(1, "b21b85b"), Release(2, "6001736")
