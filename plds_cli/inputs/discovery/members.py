"""Find the scans of a study: in files, folders, manifests and fMRIPrep derivatives."""

import difflib
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.bids import RUN_ENTITIES, beside, entities, subject_and_session
from plds_cli.inputs.discovery.subjects import ALIASES, read_subjects
from plds_cli.inputs.discovery.tables import find_tables, without_concatenations
from plds_cli.inputs.files import has_scan_suffix, is_table, scan_name, with_extension
from plds_cli.inputs.regressors.censoring import censoring_columns
from plds_cli.inputs.scans.bundles import Bundle, paired
from plds_cli.inputs.scans.images import open_image
from plds_cli.inputs.scans.series import gathered, side_of
from plds_cli.inputs.tables.cells import read_cells
from plds_cli.inputs.tables.records import has_columns, read_records
from plds_cli.inputs.tables.table import read_table
from plds_cli.options.commands import StudyOptions
from plds_cli.options.groups import AUTO

USUAL_SPACE = "MNI152NLin2009cAsym"
FILE_COLUMNS = ("mask", "confounds", "censor", "inputs", "covariates")


@dataclass(frozen=True)
class Member:
    """One scan of a study. Paths are absolute, as a worker may run elsewhere."""

    scan: Path
    subject: str | None
    session: str | None
    files: dict[str, str]  # its own value for options among FILE_COLUMNS
    found: dict[str, str]  # the same, to be used where the option is not given
    bundle: Bundle | None = None  # where the scan is several files, of which `scan` is the first

    @property
    def source(self) -> Path | Bundle:
        return self.bundle or self.scan


def _member(path: Path, row: dict[str, str] | None = None, **found: str) -> Member:
    row, (subject, session) = row or {}, subject_and_session(str(path))
    files = {name: row[name] for name in FILE_COLUMNS if name in row}
    return Member(Path(os.path.abspath(path)), row.get("subject", subject), row.get("session", session), files, found)


def _is_manifest(path: Path) -> bool:
    """A table of regions may number its volumes in a column called scan, so the cells must look like file names."""
    try:
        small = is_table(path) and path.stat().st_size < 2**24
        rows = read_cells(path).rows[:12] if small and has_columns(path, "scan") else []
        return any(has_scan_suffix(Path(cell)) for row in rows for cell in row)
    except (OSError, PldsError):
        return False


def _manifest(path: Path) -> list[Member]:
    """Relative paths start at the manifest's folder, or failing that at the current one."""

    def located(name: str) -> str:
        given = Path(name.replace("\\", "/")).expanduser()
        beside = path.parent / given
        return name if name == AUTO else os.path.abspath(given if given.exists() and not beside.exists() else beside)

    rows = read_records(path, ("scan",), ALIASES)
    known = ("scan", "subject", "session", *FILE_COLUMNS)
    for column in {key for row in rows for key in row} - set(known):
        if close := difflib.get_close_matches(column.split("_")[0], known[3:], 1, 0.8):
            raise PldsError(f"{path} has the column {column!r}, which would be ignored. Did you mean {close[0]}?")
    rows = [row | {key: located(row[key]) for key in ("scan", *FILE_COLUMNS) if key in row} for row in rows]
    return [_member(Path(row["scan"]), row) for row in rows]


def _space(path: Path) -> str:
    found = entities(path)
    extras = "".join(f":{key}-{found[key]}" for key in ("cohort", "res", "den") if key in found)
    return found.get("space", "native") + extras


def _in_one_space(folder: object, scans: list[Path], wanted: str | None) -> list[Path]:
    """fMRIPrep writes each run in several spaces, and a run must be fitted only once."""
    spaces = sorted({_space(scan) for scan in scans})
    if wanted is None and len(spaces) == 1:
        return scans
    asked = set((wanted or USUAL_SPACE).removeprefix("space-").replace("_", ":").split(":"))
    fitting = [space for space in spaces if asked == set(space.split(":"))] or [
        s for s in spaces if asked <= set(s.split(":"))
    ]
    if len(fitting) != 1:
        raise PldsError(f"{folder} has scans in these spaces: {', '.join(spaces)}. Choose one with --space.")
    if wanted is None:
        log.info(f"Using the scans in {fitting[0]}, of {', '.join(spaces)}. See --space.")
    return [scan for scan in scans if _space(scan) == fitting[0]]


def _bids_folder(folder: Path, files: list[Path], space: str | None) -> list[Member]:
    """fMRIPrep's series, or else XCP-D's, which need no confounds."""
    files = [path for path in files if entities(path).get("part", "mag") == "mag"]
    kinds = (
        [path for path in files if entities(path).get("desc", "preproc") == desc] for desc in ("preproc", "denoised")
    )
    if not (scans := next(filter(None, kinds), None)):
        raise PldsError(
            f"{folder} has no *_desc-preproc_bold or *_desc-denoised_bold scans. Name the files to fit instead."
        )
    members, has_confounds = [], any(any(scan.parent.glob("sub-*_desc-confounds_*.tsv")) for scan in scans)
    scans = _in_one_space(folder, scans, space)
    for scan in without_concatenations(scans) if entities(scans[0]).get("desc") == "denoised" else scans:
        denoised = entities(scan).get("desc") == "denoised"
        found = {"confounds": AUTO} if has_confounds and not denoised else {}
        mask = beside(scan, "mask.nii*", (*RUN_ENTITIES, "space", "cohort", "res", "den", "hemi"), desc="brain")
        found |= {"mask": os.path.abspath(mask)} if mask else {}
        members.append(_member(scan, None, **found, **(_flagged(scan) if denoised else {})))
    return members


def _flagged(scan: Path) -> dict[str, str]:
    """XCP-D either interpolates the volumes that it flags, or cuts them out."""
    with suppress(PldsError):
        if (table := beside(scan, "outliers.tsv")) and (flags := censoring_columns(read_table(table))).any():
            if len(flags) == open_image(scan).length:
                return {"censor": os.path.abspath(table)}
            log.warn(f"XCP-D cut volumes out of {scan}, so time closes up there. Prefer its interpolated series.")
    return {}


def _is_image_series(path: Path) -> bool:
    """A damaged file counts, so that it is reported. A mask or a partner file does not."""
    name = path.name.lower()
    if name.startswith((".", "dr_stage2", "dr_stage3")) or name.removesuffix(".gz").endswith((".img", ".brik")):
        return False
    try:
        with log.muted():
            return has_scan_suffix(path) and open_image(path).length > 1
    except PldsError:
        return True


def _folder(folder: Path, space: str | None) -> list[Member]:
    patterns = [f"{subject}{session}func/*_bold.*" for subject in ("", "sub-*/") for session in ("", "ses-*/")]
    if bids := sorted(
        path
        for pattern in patterns
        for path in folder.glob(pattern)
        if has_scan_suffix(path) and path.name[0] != "." and not is_table(path)
    ):
        return _bids_folder(folder, bids, space)
    files = [path for path in sorted(folder.iterdir()) if not path.is_dir()]
    images = [path for path in files if not is_table(path) and _is_image_series(path)]
    scans = images or find_tables(folder, [path for path in files if is_table(path) and not _is_manifest(path)])
    if not scans and isinstance(gathered([folder])[0], Bundle):
        return [_member(folder)]
    if not scans:
        raise PldsError(f"{folder} holds no 4-D image or table of regions. Name the scans, or a manifest of them.")
    if passed := [path.name for path in sorted(set(files) - set(scans)) if has_scan_suffix(path)]:
        log.info(
            f"{folder}: {len(scans)} scans. Not taken as scans: {', '.join(passed[:12])}{', ...' * (len(passed) > 12)}"
        )
    return [_member(scan) for scan in scans]


def _selected(members: list[Member], wanted: Sequence[str], prefix: str, labels: list[str | None]) -> list[Member]:
    bare, asked = [(label or "").removeprefix(prefix) for label in labels], {w.removeprefix(prefix) for w in wanted}
    if absent := sorted(asked - set(bare)):
        known = ", ".join(sorted(set(bare) - {""})[:10]) or "none"
        raise PldsError(f"No scan is of {prefix}{absent[0]}. Those found are: {known}.")
    return [member for member, label in zip(members, bare, strict=True) if not asked or label in asked]


def _bundled(members: list[Member]) -> list[Member]:
    """The two sides of a run become one member, and so do the volumes of a folder or of a pattern."""
    by_scan, found = {member.scan: member for member in members}, []
    for scan in paired(list(by_scan), side_of):
        member = by_scan[Path(scan)]
        whole = scan if isinstance(scan, Bundle) else gathered([with_extension(scan)])[0]
        found.append(replace(member, scan=Path(whole), bundle=whole if isinstance(whole, Bundle) else None))
    return found


def find_members(inputs: Sequence[str | Path], options: StudyOptions) -> list[Member]:
    if not inputs:
        raise UsageError("No input was given. Name scans, a folder or a manifest.")
    members: list[Member] = []
    for path in map(Path, inputs):
        members += (
            _folder(path, options.space)
            if path.is_dir()
            else _manifest(path)
            if _is_manifest(path)
            else [_member(path)]
        )
    by_scan: dict[Path, Member] = {}
    for member in members:
        if by_scan.setdefault(member.scan, member).files != member.files:
            raise PldsError(f"{member.scan} is listed twice, with different files. Keep one, or use two -o folders.")
    members = list(by_scan.values())
    if options.space:
        kept = set(_in_one_space("The study", [member.scan for member in members], options.space))
        members = [member for member in members if member.scan in kept]
    members = _bundled(members)
    if options.subjects:
        listed = read_subjects(Path(options.subjects), [[str(member.scan)] for member in members])
        members = [
            replace(m, subject=row[0], session=row[1] or m.session) for m, row in zip(members, listed, strict=True)
        ]
    members = _selected(members, options.participant_label, "sub-", [member.subject for member in members])
    return _selected(members, options.task, "task-", [entities(member.scan).get("task") for member in members])


def warn_of_tasks(scans: Sequence[str | Path]) -> None:
    """For the commands that average a person's scans."""
    if len(tasks := sorted({entities(scan).get("task", "") for scan in scans} - {""})) > 1:
        log.warn(
            f"The scans are of several tasks ({', '.join(tasks)}), which are averaged within each person. "
            "To keep them apart, give 'plds group' one of them with --task."
        )


def is_bids(member: Member) -> bool:
    return "sub" in entities(member.scan) and scan_name(member.scan).endswith("_bold")
