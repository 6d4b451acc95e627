"""A list that keeps its items on disk, so that what a study holds of each scan does not add up in memory."""

import pickle
import weakref
from collections.abc import Iterator
from pathlib import Path
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Generic, TypeVar

from plds_cli.results.staging import writing

Item = TypeVar("Item")

IN_MEMORY = 2**20  # bytes


class DiskList(Generic[Item]):
    """Its file is in the temporary folder, has no name, and goes with the list or the process."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._ends = [0]
        weakref.finalize(self, self._file.close)

    def append(self, item: Item) -> None:
        with writing(Path(gettempdir())):
            self._file.seek(self._ends[-1])
            self._ends.append(self._ends[-1] + self._file.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL)))
            self._file.flush()

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __iter__(self) -> Iterator[Item]:
        for start in self._ends[:-1]:
            self._file.seek(start)
            yield pickle.load(self._file)
