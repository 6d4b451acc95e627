"""What a file's name says: BIDS entities, and Kirby21 visits."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from plds_cli.errors import PldsError
from plds_cli.inputs.files import scan_name

# The entities of a raw run. fMRIPrep adds others (space, res, desc) that its confounds file does not carry.
RUN_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
# These tell only versions of one run apart. Any other entity is taken to tell runs apart.
VERSION_ENTITIES = (
    "echo", "part", "rec", "space", "cohort", "res", "den", "desc", "proc", "reg", "setting", "filt", "pipeline",
    "variant", "strategy", "model", "fwhm", "smooth", "seg", "atlas", "feature", "stat",
)  # fmt: skip
OWN_SPACES = (
    "T1w",
    "T2w",
    "anat",
    "func",
    "boldref",
    "sbref",
    "run",
    "fsnative",
    "individual",
    "orig",
    "native",
    "ACPC",
)

# Subject: its two visits, as listed by the kirby21.base R package (Muschelli).
KIRBY21 = {
    "113": (30, 33), "127": (7, 34), "142": (6, 20), "239": (12, 19), "346": (39, 41), "422": (9, 42),
    "492": (18, 38), "502": (32, 36), "505": (16, 35), "656": (28, 40), "679": (3, 22), "742": (8, 29),
    "800": (23, 27), "814": (15, 26), "815": (10, 21), "849": (1, 25), "906": (4, 11), "913": (5, 31),
    "916": (13, 24), "934": (2, 37), "959": (14, 17),
}  # fmt: skip


def entities(name: str | Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", scan_name(name)))


def suffix(name: str | Path) -> str:
    """Return what a BIDS name says that a file is, such as bold or events. Other names have none."""
    *pairs, last = scan_name(name).split("_")
    return last if pairs and "-" not in last and entities(name) else ""


def subject_and_session(name: str) -> tuple[str | None, str | None]:
    if visit := re.search(r"KKI2009[-_](\d\d)", Path(name).name):
        for subject, visits in KIRBY21.items():
            if int(visit[1]) in visits:
                return subject, str(visits.index(int(visit[1])) + 1)
    folders = [part for part in Path(name).parts[-4:-1] if re.fullmatch(r"(sub|ses)-[A-Za-z0-9+]+", part)]
    labels = entities("_".join(folders)) | entities(name)
    return labels.get("sub"), labels.get("ses")


def run_entities(path: Path, folders: bool = False) -> dict[str, str]:
    """Return the entities that name a run, in which run-01 is run-1. With `folders`, theirs count too."""
    subject, session = subject_and_session(str(path)) if folders else (None, None)
    labels = {"sub": subject, "ses": session} | entities(path)
    named = {key: label for key in RUN_ENTITIES if (label := labels.get(key))}
    return named | ({"run": named["run"].lstrip("0") or "0"} if "run" in named else {})


def dataset_root(scan: Path) -> Path:
    """Return the folder that holds the scan's subject's, or else its own."""
    folders = scan.absolute().parents
    return next((folder.parent for folder in folders[:3] if folder.name.startswith("sub-")), folders[0])


def beside(scan: Path, pattern: str, keys: Sequence[str] = RUN_ENTITIES, **wanted: str) -> Path | None:
    """Return the file that matches `pattern` and is of the scan's own run, in whatever order its entities come."""
    scan_entities = entities(scan)
    for path in sorted(scan.parent.glob(f"sub-*_{pattern}")):
        file_entities = entities(path)
        if (
            all(file_entities.get(key) == scan_entities.get(key) for key in keys)
            and wanted.items() <= file_entities.items()
            and file_entities.get("part") != "phase"
        ):
            return path
    return None


def confounds_beside(scan: Path) -> Path:
    if table := beside(scan, "timeseries.tsv", desc="confounds") or beside(scan, "regressors.tsv", desc="confounds"):
        return table
    raise PldsError(
        f"--confounds auto found no fMRIPrep table (*_desc-confounds_timeseries.tsv) for {scan} in its folder. "
        "Name the file instead."
    )


def sidecars(scan: Path) -> list[Path]:
    """Return the scan's own JSON file, then those that a BIDS scan inherits, nearest and most specific first."""
    name, scan_entities = scan_name(scan), entities(scan).items()
    paths = [path for path in [scan.with_name(f"{name}.json")] if os.path.lexists(path)]
    folders = scan.absolute().parents[:4]
    depth = next((n for n, folder in enumerate(folders, 1) if (folder / "dataset_description.json").is_file()), 0)
    for folder in folders[:depth] if name.endswith("_bold") else ():
        shared = [
            path
            for path in folder.glob("*bold.json")
            if entities(path.stem).items() <= scan_entities and path.stem != name and path.name[0] != "."
        ]
        paths += sorted(shared, key=lambda path: -len(entities(path.stem)))
    return paths


def in_own_space(name: str | Path) -> bool:
    """Whether the name says that an image is not in a template's space. fMRIPrep's native series name no space."""
    labels = entities(name)
    return labels.get("space", "native" if "sub" in labels and labels.get("desc") == "preproc" else "") in OWN_SPACES
