"""Which files of a result's folder are plds's own. Anything else is the user's, and is never touched."""

import json
import re
from pathlib import Path
from typing import Any

from plds_cli.results import names as n

GENERATOR = "plds"
_MAP_ENDING = rf"({'|'.join(n.HEMISPHERES)})?\.(nii\.gz|[dp](scalar|tseries|label)\.nii|(func|label)\.gii|mgz|tsv)"
_NETWORKS = (
    n.MAPS, n.ZMAPS, n.THRESHOLDED, n.MASK, n.LABELS, n.GRAPH, n.COMPONENTS, n.REPORT, n.USER_LABELS, n.ATLAS_MATCH,
)  # fmt: skip
_MELODIC = (
    "melodic_IC", "mask", "mean", "melodic_mix", "melodic_FTmix", "labels.txt", "artefacts.txt", "stats/thresh_zstat{}",
)  # fmt: skip
_ARRAYS = ("correlations", "edges", "innovations", "noise", "halves", n.MOMENTS, n.OWN_MAPS, n.MAP_BIAS, n.COURSES)
_MEASURES = (f"{n.MEASURES}/{n.SCANS}", *(f"{n.MEASURES}/{name}.npy" for name in _ARRAYS))
# A name may be followed by a map's ending, and {} stands for a number or a metric.
_WRITTEN = {
    "fit": (
        *_NETWORKS, n.MODEL, n.OWN_MAPS, n.NOISE, n.MEAN, n.TIMECOURSES, n.CONNECTIVITY, n.INPUT_WEIGHTS,
        n.RESPONSES, n.SWEEP, n.SWEEP_PLOT, n.PERSONAL_MAPS, n.RATES,
        *(f"{n.MELODIC}/{name}" for name in _MELODIC),
    ),
    "group": (
        *_NETWORKS, n.SUMMARY, n.EDGES, n.MEAN_GRAPH, n.ICC, n.CORRELATIONS, n.CORES, n.RESPONSES, n.FOUND, *_MEASURES,
    ),
    "predict": (n.FORECAST, n.FORECAST_SD, n.PREDICTED, n.REGION, n.REGION_PLOT, n.SCORES, n.SCORES_PLOT),
    "compare": (n.DISTANCES, n.HEAT_MAP, n.IDENTIFICATION, n.MATCHED, n.REPORT),
    "contrast": (
        n.GRAPH, n.CORRELATIONS, n.NODES, n.PREDICTIONS, n.VALUES, n.EFFECT, n.ZMAPS, n.THRESHOLDED, n.Q_VALUES,
        n.P_FWE, n.REPORT, n.RESPONSES, n.STATES,
    ),
    "states": (
        n.STATES, n.STATES_MODEL, n.TRANSITIONS, n.OCCUPANCY, n.HELD_OUT, n.CHAINS, n.STATE_GRAPH, n.STATE_COVARIANCE,
        n.STATE_MAPS, n.REPORT, n.STATE_SCANS, n.STATE_MEANS, n.MEAN_MAPS,
    ),
    "simulate": (n.MASK, n.SUBJECTS, n.PARTICIPANTS),
}  # fmt: skip
_TRUTH = rf"{n.TRUTH}/(sub-\d+_)?({n.MAPS}{_MAP_ENDING}|{n.CONNECTIVITY})"
_COPY = rf"(s(ub|es)-[^/]+/)*func/[^/]+_desc-PLDS[^\W_]*_(components{_MAP_ENDING}|mixing\.tsv|decomposition\.json)"
# plds writes these once. People add to them, so from then on they are the user's.
WRITTEN_ONCE = (n.DESCRIPTION, n.BIDS_IGNORE)


def record_of(folder: Path, command: str) -> dict[str, Any]:
    """Return the JSON record of a command's folder, or nothing if it has none that can be read."""
    try:
        return dict(json.loads((folder / n.record(command)).read_text("utf-8")))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def made_by(folder: Path, command: str) -> bool:
    return record_of(folder, command).get("generator") == GENERATOR


def files_in(folder: Path) -> list[Path]:
    """At any depth, relative to `folder`. A link to a folder counts as a file."""
    return [path.relative_to(folder) for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()]


def own_files(folder: Path, command: str) -> list[Path]:
    """Relative to `folder`, with the command's record first."""
    if not made_by(folder, command):
        return []
    blank = f"({'|'.join(n.METRICS)})" if command == "compare" else r"\d+"
    stems = "|".join(re.escape(name).replace(r"\{\}", blank) for name in _WRITTEN[command])
    patterns = [f"({stems})({_MAP_ENDING})?"]
    if isinstance(scans := record_of(folder, command).get("scans"), list) and command == "simulate":
        patterns += [_TRUTH, *map(re.escape, scans)]
        patterns += [rf"{n.TRUTH}/{re.escape(scan.split('.')[0])}_({n.TIMECOURSES}|{n.SPIKES})" for scan in scans]
    is_ours = re.compile("|".join(patterns + [_COPY] * (command == "group")))
    files = [Path(n.record(command)), *(path for path in files_in(folder) if is_ours.fullmatch(path.as_posix()))]
    for member in folder.glob(f"*{n.FIT_SUFFIX}") if command == "group" else ():
        if "frame" in record_of(member, "fit"):
            files += [member.name / path for path in own_files(member, "fit")]
    return files
