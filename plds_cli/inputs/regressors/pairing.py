"""Which files of inputs belong to which run: found beside it, or paired with it by name."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.bids import dataset_root, entities, run_entities
from plds_cli.inputs.files import scan_name
from plds_cli.inputs.regressors.timing_files import afni_runs, is_one_column
from plds_cli.options.groups import AUTO
from plds_cli.text_files import read_json

_ONLY_ENTITIES = re.compile(r"([a-z]+-[A-Za-z0-9+]+_)*events").fullmatch


def _raw_datasets(scan: Path) -> list[Path]:
    """Return the scan's own data set, and the places where that of its raw data may be."""
    root = dataset_root(scan)
    about = read_json(path) if (path := root / "dataset_description.json").is_file() else None
    links = (about or {}).get("DatasetLinks")
    linked = [root / str(links["raw"]).removeprefix("file://")] if isinstance(links, dict) and "raw" in links else []
    above = [folder.parent for folder in (root, root.parent) if folder.name == "derivatives"]
    usual = [place / name for place in (root, *above) for name in ("sourcedata/raw", "sourcedata", "rawdata")]
    return [root, *linked, *above, *usual]


def _names_only_the_run(events: Path, scan: Path) -> bool:
    """Return whether the name has no entity, such as desc-errors, that makes it something besides the run's events."""
    return entities(events).items() - run_entities(events).items() <= entities(scan).items()


def find_events(scan: Path, folder: Path | None) -> Path | None:
    """Return the scan's own *_events.tsv, or else the one that it inherits, from `folder` or from its data set."""
    scan = Path(os.path.abspath(scan))
    scan_labels = run_entities(scan, folders=True)
    subject, session = (f"{key}-{scan_labels.get(key)}" for key in ("sub", "ses"))
    within = [f"{subject}/{session}/func", f"{subject}/func", f"{subject}/{session}", subject, "func", "."]
    places = [root / part for root in ([folder] if folder else _raw_datasets(scan)) for part in within]
    for place in places if folder else [scan.parent, *places]:
        fitting = [
            path
            for path in sorted(place.glob("*events.tsv"))
            if path.stem == f"{scan_name(scan)}_events"
            or (_ONLY_ENTITIES(path.stem) and run_entities(path).items() <= scan_labels.items())
        ]
        if fitting:
            return max(fitting, key=lambda path: (_names_only_the_run(path, scan), len(path.name)))
    return None


def _found(scan: Path, given: str) -> Path:
    if path := find_events(scan, None if given == AUTO else Path(given)):
        return path
    where = "beside it or in its raw data set" if given == AUTO else f"in {given}"
    raise PldsError(
        f"No *_events.tsv for {scan} was found {where}. Give --inputs the file, or the folder that holds it."
    )


def _belongs(file: Path, scan: Path) -> bool:
    labels = run_entities(file, folders=True)
    prefixed = re.match(re.escape(scan_name(scan)) + r"[\W_]", file.name)
    return bool(prefixed or (labels and labels.items() <= run_entities(scan, folders=True).items()))


def _warn_of_conflict(file: Path, scan: Path) -> None:
    theirs, scan_labels = run_entities(file), run_entities(scan, folders=True)
    if keys := [key for key in theirs if scan_labels.get(key, theirs[key]) != theirs[key]]:
        log.warn(
            f"{file} is named for {keys[0]}-{theirs[keys[0]]}, and was used for {scan}, which is "
            f"{keys[0]}-{scan_labels[keys[0]]}. --inputs auto finds each scan's own events."
        )


def _serve_all_runs(files: Sequence[Path], count: int) -> bool:
    """Return whether each file is AFNI's for all `count` runs. Single columns may instead be one for each run."""
    with suppress(PldsError), log.muted():
        rows = {file: len(afni_runs(file) or ()) for file in files}
        return all(n > 1 and (n == count or len(files) % count or not is_one_column(file)) for file, n in rows.items())
    return False


def are_of_runs(given: Sequence[str], count: int) -> bool:
    """Return whether the files go with each of `count` joined runs, and not with the file that holds them."""
    files = list(map(Path, given))
    return not is_search(given) and (len(files) % count == 0 or _serve_all_runs(files, count))


def is_search(given: Sequence[str]) -> bool:
    return len(given) == 1 and (given[0] == AUTO or Path(given[0]).is_dir())


def paired_files(given: Sequence[str], scans: Sequence[Path]) -> list[list[Path]]:
    """Return each scan's files. Names decide where they can, and otherwise the order does."""
    if is_search(given):
        return [[_found(scan, given[0])] for scan in scans]
    files, n = list(map(Path, given)), len(scans)
    named = [[file for file in files if _belongs(file, scan)] for scan in scans]
    if all(named) and set().union(*named) == set(files) and (len(files) != n or set(map(len, named)) == {1}):
        return named
    if n == 1 or _serve_all_runs(files, n):
        paired = [files] * n
    elif len(files) == n:
        paired = [[file] for file in files]
    else:
        each = len(files) // n
        paired = [files[k * each : (k + 1) * each] for k in range(n)]
        conditions = {tuple(sorted(condition_names(some))) for some in paired}
        if len(files) % n or len(conditions) > 1 or all(re.search(r"^\W*\d|^run", name) for name in conditions.pop()):
            raise UsageError(
                f"--inputs was given {len(files)} time(s) for {n} scan(s). Give it once for each, in order; "
                "or name each condition's file after its scan."
            )
    for scan, some in zip(scans, paired, strict=True):
        for file in some:
            _warn_of_conflict(file, scan)
    return paired


def condition_names(files: Sequence[Path]) -> list[str]:
    """Return what each of a run's files is named after, less what names the run or is common to them all."""
    stems = [
        re.sub(r"(?:^|(?<=[\W_]))(?:(?:sub|ses|task)-[A-Za-z0-9]+|run[-_]?\d+)(?:[\W_]|$)", "", scan_name(file))
        for file in files
    ]
    words = [[word for word in stem.split("_") if word] for stem in stems]
    while len(words) > 1 and all(len(each) > 1 and each[0] == words[0][0] for each in words):
        words = [each[1:] for each in words]
    return ["_".join(each) or scan_name(file) for each, file in zip(words, files, strict=True)]
