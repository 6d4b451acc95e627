"""What the check of a run's course found, in words: the cause, what was done, and the way out."""

import numpy as np

from plds_cli.inputs.cleaning.course import BLANK, EMPTY, INTERPOLATED, JUMP, LOST, RINGING, SPIKE, Finding
from plds_cli.inputs.cleaning.runs import Run
from plds_cli.model.core.records import Array

MOST_LISTED = 24
# What the volumes of each kind do, to follow "volumes that".
CAUSES = {
    BLANK: "are all zero or NaN",
    EMPTY: "have almost no signal, like the noise volumes acquired for NORDIC",
    LOST: "have zeros where there was signal",
    INTERPOLATED: "look interpolated, as after scrubbing",
    SPIKE: "are spikes",
    JUMP: "start a new baseline, as where runs are joined",
    RINGING: "ring, as at the ends of a filtered series",
}


def listed(volumes: Array) -> str:
    """Return rising numbers, with a stretch of more than three as its ends."""
    stretches = np.split(volumes, np.flatnonzero(np.diff(volumes) > 1) + 1)
    words = [word for each in stretches for word in ([f"{each[0]} to {each[-1]}"] if len(each) > 3 else each)]
    return ", ".join(map(str, words[:MOST_LISTED])) + ", ..." * (len(words) > MOST_LISTED)


def described(finding: Finding, run: Run, mended: bool) -> str:
    """Return the warning for a finding. Volumes count from 0 in the file."""
    source, kind = run.source, finding.kind
    volumes = finding.volumes + run.first_volume
    where = listed(volumes)
    if len(finding.voxels):
        return (
            f"{source.path}: dropped {len(finding.voxels)} {source.space.unit} that are zero in {len(volumes)} volumes "
            f"({where}), as when realignment moves a slice out of view. To keep them, give those volumes to --censor."
        )
    if kind == JUMP:
        lengths = np.diff([source.offset, *volumes, source.offset + source.length])
        way_out = f"--run-lengths {','.join(map(str, lengths))}" if not source.file_length else "them to --run-lengths"
        return (
            f"{source.path} looks like runs that were joined: its baseline jumps at volume {where}, which makes a "
            f"false network and false edges. If so, or if the scanner jumped there, add {way_out}."
        )
    if kind == RINGING:
        return (
            f"{source.path} seems to have been through a temporal filter that rings at its ends (volumes {where}), "
            "which can make a false network. Give those volumes to --censor, or fit the unfiltered scan."
        )
    what = f"{len(volumes)} volume(s) that {CAUSES[kind]} ({where})"
    if mended:
        return f"{source.path}: censored {what}." + " --outliers none keeps them." * (kind != BLANK)
    return f"{source.path} has {what}. They were kept; give them to --censor."
