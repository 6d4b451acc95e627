"""The trials of a task, from the timing files of FSL, AFNI and SPM."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.regressors.trials import Conditions, Trial
from plds_cli.inputs.tables.table import read_table
from plds_cli.text_files import read_text

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AFNI_TRIAL = re.compile(rf"({_NUMBER})(?:\*({_NUMBER})(?:,{_NUMBER})*)?(?::({_NUMBER}))?").fullmatch
MOST_RUNS = 40  # a file of plain numbers with more rows is a table of volumes


def words_of(path: Path) -> list[list[str]]:
    """Return the words of each line that is no comment."""
    lines = read_text(path, MAX_TABLE_BYTES, allow_empty=True).split("\n")
    return [words for line in lines if (words := line.split("#")[0].split())]


def afni_runs(path: Path, lengths: Sequence[int] = ()) -> list[list[Trial]] | None:
    """Return the trials of each run, or None unless the file has a row of onsets for each.

    A trial is `onset`, `onset:duration` or `onset*height:duration`, and `*` only fills a row. Plain numbers in as many
    rows as one of `lengths` are a table.
    """
    rows = words_of(path)
    parsed = [[_AFNI_TRIAL(word) for word in row if word != "*"] for row in rows]
    if not rows or not all(all(row) for row in parsed):
        return None
    runs = [[Trial(float(m[1]), float(m[3] or 0), float(m[2] or 1)) for m in row if m] for row in parsed]
    if any("*" in word or ":" in word for row in rows for word in row):
        return runs
    widths, rising = set(map(len, runs)), all((np.diff([t.onset for t in run]) > 0).all() for run in runs)
    if not rising or len(runs) in lengths or len(runs) > MOST_RUNS or widths == {1}:
        return None
    if widths != {3}:
        return runs
    named = path.suffix.lower() == ".1d"
    either = "three of AFNI's onsets", "one FSL event (onset, duration, height)"
    log.warn(
        f"{path}: each row could be {either[0]} or {either[1]}, and was read as {either[not named]}. "
        + ("For FSL's, name the file .txt." if named else "For AFNI's, end a row with a *.")
    )
    return runs if named else None


def fsl_trials(path: Path, lengths: Sequence[int]) -> list[Trial] | None:
    """Return the rows of onset, duration and height, or None for another table. FSL writes 0 0 0 for no event.

    Three columns with one of these `lengths` are a table with a row per volume.
    """
    table = read_table(path)
    values = table.values
    if table.columns or values.shape[1] != 3 or len(values) in lengths or len(values) > max(lengths, default=np.inf):
        return None
    if not np.isfinite(values).all() or (values[:, 1] < 0).any() or len(np.unique(values[:, 0])) < len(values) / 2:
        return None
    return [Trial(*row) for row in values.tolist() if any(row)]


def spm_conditions(path: Path) -> Conditions | None:
    """Return SPM's multiple conditions, in seconds, or None if the MATLAB file holds something else."""
    from scipy.io import loadmat

    try:
        stored = loadmat(path, variable_names=("names", "onsets", "durations", "pmod"))
    except Exception:  # the reader of tables says what is wrong with it
        return None
    if "onsets" not in stored:
        return None
    if "pmod" in stored:
        log.warn(f"{path}: its parametric modulators were not read. Give those as BIDS events, under modulation.")
    conditions = {}
    try:
        for name, onsets, durations in zip(
            *(stored[key].ravel() for key in ("names", "onsets", "durations")), strict=True
        ):
            starts = np.ravel(onsets).astype(float)
            spans = np.broadcast_to(np.ravel(durations).astype(float), starts.shape) if len(starts) else starts
            if not np.isfinite([starts, spans]).all() or (spans < 0).any():
                raise ValueError
            conditions[str(np.ravel(name)[0]).strip()] = list(map(Trial, starts.tolist(), spans.tolist()))
    except (KeyError, ValueError, TypeError, IndexError):
        raise PldsError(
            f"{path} does not have SPM's names, onsets and durations, with a cell for each condition. Save it again."
        ) from None
    return conditions
