"""What `batch` and `group` write beside the fits: the summary, the ledger behind it, and BIDS-style copies."""

import json
import os
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plds_cli import __version__
from plds_cli.errors import PldsError
from plds_cli.imaging.bids import entities
from plds_cli.results import names
from plds_cli.results.staging import replacing, writing
from plds_cli.results.text import write_json, write_records

DONE, SKIPPED, FAILED = "done", "skipped", "failed"
QUALITY = (
    "subject", "session", "dim", "n_voxels", "n_volumes", "n_censored", "variance_explained", "edges",
    "spectral_radius", "lambda_a", "iterations", "stop_reason",
)  # fmt: skip
Outcome = dict[str, Any]  # a row of summary.tsv


def quality(info: dict[str, Any]) -> Outcome:
    return {name: info.get(name) for name in QUALITY} | {"warnings": " ".join(info.get("warnings", [])) or None}


def outcome(name: str, scan: Path, status: str, info: dict[str, Any], reason: object = None) -> Outcome:
    said = None if reason is None else " ".join(str(reason).split())
    return {"name": name, "scan": str(scan), "status": status, "reason": said} | quality(info)


def read_info(folder: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads((folder / names.record("fit")).read_text("utf-8")))
    except (OSError, ValueError, TypeError):
        return None


@dataclass(frozen=True)
class Ledger:
    """What the batch processes that write into one folder agree on. It needs no locks, which NFS may lack."""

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
        """Of every process so far, less those whose fit has since been deleted."""
        rows = [self.get(path.name) for path in sorted((self.folder / names.LEDGER).glob("outcome-*"))]
        return [r for r in rows if r["status"] == FAILED or (self.folder / names.fit_folder(r["name"])).exists()]

    def write_summary(self) -> list[Outcome]:
        """Written again until nothing has changed meanwhile, so that a slower process cannot drop a row."""
        written = None
        while written != (rows := self.outcomes()):
            with replacing(self.folder / names.SUMMARY) as file:
                write_records(file, rows)
            written = rows
        return rows


def write_bids_copies(folder: Path, name: str, scan: Path, info: dict[str, Any]) -> None:
    """The maps and time courses of the fit `name` again, under the names of the BEP012 draft."""
    found, fit = entities(scan), folder / names.fit_folder(name)
    place = folder.joinpath(*(f"{key}-{found[key]}" for key in ("sub", "ses") if key in found), "func")
    stem = "_".join(f"{key}-{value}" for key, value in found.items() if key != "desc")
    # A fit that had to take a longer name, or a scan denoised in another way, must not replace its namesake's copies.
    extra = name.removesuffix(scan.name.split(".")[0]) + found.get("desc", "").removeprefix("preproc")
    stem += "_desc-PLDS" + "".join(filter(str.isalnum, extra))
    maps = next(fit.glob(names.MAPS + ".*"))
    for source, ending in (
        (maps, "components" + maps.name.removeprefix(names.MAPS)),
        (fit / names.TIMECOURSES, "mixing.tsv"),
    ):
        with replacing(place / f"{stem}_{ending}") as file:
            shutil.copyfile(source, file)
    shares = zip(names.networks(info["dim"]), info["variance_by_network"], strict=True)
    with replacing(place / f"{stem}_decomposition.json") as file:
        columns = {column: {"VarianceExplained": share} for column, share in shares}
        write_json(file, {"Method": "Sparse linear dynamical system (plds)", "Sources": [scan.name]} | columns)
    description = {
        "Name": "plds networks",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "plds", "Version": __version__}],
    }
    if not (folder / names.DESCRIPTION).exists():
        with replacing(folder / names.DESCRIPTION) as file:
            write_json(file, description)
