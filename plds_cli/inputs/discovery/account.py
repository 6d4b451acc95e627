"""The account of a study's files: each that could be a scan is used, or is passed over for a stated reason."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import VERSION_ENTITIES, entities, subject_and_session, suffix
from plds_cli.inputs.files import has_scan_suffix, scan_name

DEEPEST = 6  # folders below the one that was named
NOT_ASKED = "not asked for"
_NO_SCANS_WITHIN = ("anat", "fmap", "dwi", "perf", "figures", "sourcedata", "freesurfer")
_RECORDS = ("fit.json", "group.json", "contrast.json", "compare.json")
_SIDE_SUFFIXES = (
    "mask", "events", "design", "boldref", "sbref", "dseg", "probseg", "xfm", "physio", "stim", "scans", "sessions",
    "mixing", "relmat", "conmat", "coverage", "reho", "alff", "qc", "components",
)  # fmt: skip
_SIDE_WORD = re.compile(
    r"^(rp(?=_)|dr_stage[23]|roi_orderkey|roi_centerofmass)|(?<![a-z])(?:head|brain|my|all)?"
    r"(mask|events|participants|subjects|manifest|readme|summary|confound|nuisance|regressor|motion|moest|censor|outlier)"
    r"(?:s|ing|par[a-z]*|reg[a-z]*|list)?(?![a-z])"
)


def side_file(path: Path) -> str | None:
    """Return the word by which a name shows that its file is no scan. A label, as of a task, shows nothing."""
    if (said := suffix(path)) in _SIDE_SUFFIXES:
        return said
    name = re.sub(r"(?:^|_)(?:sub|ses|task|acq|run|seg|atlas|setting|feature|reg)-[A-Za-z0-9+]+", "_", scan_name(path))
    marker = _SIDE_WORD.search(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", name).lower()) or _SIDE_WORD.search(
        name.lower()
    )
    return marker and (marker[1] or marker[2])


def files_below(folder: Path) -> list[Path]:
    """Return the images and tables in and below a folder, but for hidden ones, anatomy, and plds's own results."""
    paths = []
    for parent, folders, files in os.walk(folder, followlinks=True):
        depth = len(Path(parent).parts) - len(folder.parts)
        ours = depth and any(name in files for name in _RECORDS)
        kept = [name for name in folders if not name.startswith(".") and name not in _NO_SCANS_WITHIN]
        folders[:] = [] if ours or depth >= DEEPEST else kept
        paths += [path for name in files if not ours and name[0] != "." and has_scan_suffix(path := Path(parent, name))]
    return sorted(paths)


class Account:
    """The files that were passed over, each with its reason."""

    def __init__(self) -> None:
        self.passed: dict[Path, str] = {}
        self._versions: set[Path] = set()  # those among them that are scans for sure

    def keep(self, paths: Iterable[Path], objection: Callable[[Path], str | None], scans: bool = False) -> list[Path]:
        """Return the paths to which there is no objection, and note that of each other one."""
        kept = []
        for path in paths:
            if reason := objection(path):
                self.passed.setdefault(Path(os.path.abspath(path)), reason)
                self._versions |= {Path(os.path.abspath(path))} if scans else set()
            else:
                kept.append(path)
        return kept

    def close(self, used: Iterable[Path], wanted: Callable[[Path], bool]) -> None:
        """Warn of the people whose scans were all passed over, though they were `wanted`."""
        present = set()
        for path in used:
            self.passed.pop(path, None)
            present.add(subject_and_session(str(path))[0])
        lost: dict[str, dict[str, None]] = {}
        for path in sorted(filter(wanted, self._versions & set(self.passed))):
            if (subject := subject_and_session(str(path))[0]) and subject not in present:
                lost.setdefault(self.passed[path], {})[f"sub-{subject}"] = None
        for reason, people in lost.items():
            log.warn(f"{len(people)} people are left out, as their scans are {reason}: {log.some(list(people), 20)}.")

    def summary(self) -> str:
        """Return what was passed over, by reason."""
        files: dict[str, list[str]] = {}
        for path, reason in self.passed.items():
            files.setdefault(reason, []).append(path.name)
        return "; ".join(f"{reason}: {log.some(names, 3)}" for reason, names in files.items())


def versions(scans: Sequence[Path]) -> list[str]:
    """Return what tells apart any scans that are versions of one run, such as echo-1 and echo-2."""
    runs: dict[tuple[object, ...], list[set[str]]] = {}
    for scan in scans:
        if "sub" in (labels := entities(scan)):
            rest = re.sub(rf"(^|_)({'|'.join(VERSION_ENTITIES)})-[A-Za-z0-9+]+", "", scan_name(scan))
            labelled = {f"{key}-{labels[key]}" for key in VERSION_ENTITIES if key in labels}
            runs.setdefault((scan.parent, rest), []).append(labelled)
    differing = (set.union(*each) - set.intersection(*each) for each in runs.values())
    return sorted(set().union(*differing))


def require_one_version(scans: Sequence[Path], refuse: bool) -> None:
    if differing := versions(scans):
        example = next(scan for scan in scans if differing[0] in scan.name)
        message = (
            f"Some runs are there in several versions ({', '.join(differing)}), such as {example}, and would count as "
            f"several runs. Choose one, as with --pick {differing[0]}."
        )
        if refuse:
            raise PldsError(message + " Echoes are best combined first." * differing[0].startswith("echo"))
        log.warn(message)


def census(subjects: Sequence[str | None], sessions: Sequence[str | None], tasks: Sequence[str | None]) -> str:
    """Return how many people, sessions, runs and tasks there are, and who has fewer runs than most."""
    runs, named = Counter(filter(None, subjects)), sorted(set(filter(None, tasks)))
    visits = len({pair for pair in zip(subjects, sessions, strict=True) if all(pair)})
    said = f"Found {len(subjects)} scan(s)" + f" of {len(runs)} people" * bool(runs)
    said += f" in {visits} sessions" * bool(visits) + f", with the task(s) {', '.join(named)}" * bool(named) + "."
    usual = sorted(runs.values())[len(runs) // 2] if runs else 0
    fewer = [f"sub-{subject} ({count})" for subject, count in runs.items() if count < usual]
    return said + f" Most have {usual}, and these have fewer: {log.some(fewer)}." * bool(fewer)
