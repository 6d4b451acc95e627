"""What the processes that fill one batch folder agree on: names, d, and each scan's outcome."""

import hashlib
import json
import os
import secrets
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.discovery.members import FILE_COLUMNS, Member
from plds_cli.inputs.files import checksum, distinct_names, with_extension
from plds_cli.options.commands import FORMER_DEFAULTS, BatchOptions
from plds_cli.options.declare import each_of
from plds_cli.options.groups import AUTO, Cleaning
from plds_cli.results import names
from plds_cli.results.staging import replacing, writing
from plds_cli.results.study import FAILED, Outcome
from plds_cli.results.text import write_json, write_records
from plds_cli.study.jobs import Job, choices, mean_dimension
from plds_cli.study.workers import Workers

# These say how files are to be read, and have no bearing on d.
READING = ("motion_layout", "orientation")


@dataclass(frozen=True)
class Ledger:
    """A folder of small JSON files, one for each fact. It needs no locks, which NFS may lack."""

    folder: Path

    @classmethod
    def open(cls, folder: Path) -> "Ledger":
        if (folder / names.record("group")).exists():
            raise PldsError(f"{folder} holds the result of 'plds group'. Choose another -o.")
        for name in (names.SUMMARY, names.REPORT):
            if (folder / name).exists() and not (folder / names.LEDGER).is_dir():
                raise PldsError(
                    f"{folder / name} was not made by 'plds batch', and would be replaced. Choose another -o."
                )
        with writing(folder):
            (folder / names.LEDGER).mkdir(parents=True, exist_ok=True)
        return cls(folder)

    def _entry(self, key: str) -> Path:
        return self.folder / names.LEDGER / key

    def get(self, key: str) -> Any:
        try:
            return json.loads(self._entry(key).read_text("utf-8"))
        except FileNotFoundError:
            return None

    def put(self, key: str, value: Any) -> None:
        with replacing(self._entry(key)) as file:
            write_json(file, value)

    def agree(self, key: str, value: Any) -> Any:
        """Propose a value, and get the first that anyone proposed. A hard link is made whole or not at all."""
        if self.get(key) is None:
            draft = self._entry(f".{secrets.token_hex(8)}")
            with writing(self.folder):
                write_json(draft, value)
                try:
                    os.link(draft, self._entry(key))
                except FileExistsError:
                    pass
                except OSError:  # a file system without hard links
                    draft.replace(self._entry(key))
                draft.unlink(missing_ok=True)
        return self.get(key)

    def owners(self) -> dict[str, str]:
        """The name that each scan has claimed."""
        return {self.get(path.name): path.name[5:] for path in (self.folder / names.LEDGER).glob("name-*")}

    def outcomes(self) -> list[Outcome]:
        """Return the rows that all processes have written so far, less those whose fit has since been deleted."""
        rows = [self.get(path.name) for path in sorted((self.folder / names.LEDGER).glob("outcome-*"))]
        return [r for r in rows if r["status"] == FAILED or (self.folder / names.fit_folder(r["name"])).exists()]

    def write_summary(self) -> list[Outcome]:
        """Write the summary until nothing has changed meanwhile, so that a slower process cannot drop a row."""
        written = None
        while written != (rows := self.outcomes()):
            with replacing(self.folder / names.SUMMARY) as file:
                write_records(file, rows)
            written = rows
        return rows


def claim_names(members: list[Member], ledger: Ledger) -> list[str]:
    """Return each scan's name. A name belongs to the first scan that asks for it, for as long as that exists."""
    owned, result = ledger.owners(), []
    options = [choices(member) for member in members]
    for member, wanted, others in zip(members, distinct_names(options), options, strict=True):
        scan = str(member.scan)
        digest = hashlib.sha256(scan.encode("utf-8", "surrogateescape")).hexdigest()[:8]
        for name in (owned.get(scan, wanted), *others[1:], f"{wanted}_{digest}"):
            owner = ledger.agree(f"name-{name}", scan)
            if owner != scan and not Path(owner).exists():
                ledger.put(f"name-{name}", owner := scan)
            if owner == scan:
                break
        result.append(name)
    return result


def shared_dimension(jobs: list[Job], options: BatchOptions, workers: Workers, ledger: Ledger) -> int | str:
    """Return the folder's d. It is kept while the cleaning is the same, so that later scans are comparable."""
    settings = [
        getattr(options, item.name)
        for item in fields(Cleaning)
        if item.name not in (*FILE_COLUMNS, *READING, "head_radius", "run_lengths")
    ]
    settings += [options.head_radius] * (options.head_radius != Cleaning.head_radius)  # older folders keep their key
    settings += [options.run_lengths] * bool(options.run_lengths)
    masks = " ".join(checksum(with_extension(Path(name))) for name in each_of(options.mask))
    settings += [masks or None, options.holdout, options.observations]
    settings += [options.outliers] * (options.outliers != FORMER_DEFAULTS["outliers"])
    key = "dim-" + hashlib.sha256(repr(settings).encode()).hexdigest()[:12]
    proposed = None if ledger.get(key) else mean_dimension(jobs, workers)
    agreed = ledger.agree(key, proposed) if proposed else ledger.get(key)
    if agreed != proposed:
        log.info(f"Using d = {agreed}, which was chosen for {ledger.folder} before. Set another with -d.")
    return agreed or AUTO
