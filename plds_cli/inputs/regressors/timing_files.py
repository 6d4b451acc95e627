"""The trials of a task, from the timing files of FSL, AFNI and SPM."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.regressors.trials import Conditions, Trial
from plds_cli.inputs.tables.table import read_table
from plds_cli.model.core.records import Array
from plds_cli.text_files import read_text

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AFNI_TRIAL = re.compile(rf"({_NUMBER})(?:\*({_NUMBER})(?:,{_NUMBER})*)?(?::({_NUMBER}))?").fullmatch
NEVER = 99999
MOST_RUNS = 40  # a file of plain numbers with more rows is a table of volumes


def words_of(path: Path) -> list[list[str]]:
    """Return the words of each line that is no comment."""
    lines = read_text(path, MAX_TABLE_BYTES, allow_empty=True).split("\n")
    return [words for line in lines if (words := line.split("#")[0].split())]


def is_one_column(path: Path) -> bool:
    """Return whether each line has one time. AFNI reads such a file as the times of one long run."""
    return all(len(row) == 1 and row != ["*"] for row in words_of(path))


def _occurs(trial: Trial, alone: bool) -> bool:
    """AFNI passes over a time outside the run, so -1 or a huge one stands for a run with no event."""
    return trial.onset >= 0 and not (trial.onset >= NEVER or (alone and trial.onset >= NEVER // 10))


def afni_runs(path: Path, lengths: Sequence[int] = ()) -> list[list[Trial]] | None:
    """Return the trials of each row, or None unless the file has rows of AFNI's onsets.

    A trial is `onset`, `onset:duration` or `onset*height:duration`, and `*` only fills a row. Plain numbers in as many
    rows as one of `lengths` are a table.
    """
    runs = _afni_rows(path, lengths)
    return runs and [[trial for trial in run if _occurs(trial, len(run) == 1)] for run in runs]


def _afni_rows(path: Path, lengths: Sequence[int]) -> list[list[Trial]] | None:
    rows = words_of(path)
    parsed = [[_AFNI_TRIAL(word) for word in row if word != "*"] for row in rows]
    if not rows or not all(all(row) for row in parsed):
        return None
    runs = [[Trial(float(m[1]), float(m[3] or 0), float(m[2] or 1)) for m in row if m] for row in parsed]
    if any("*" in word or ":" in word for row in rows for word in row):
        return runs
    widths, rising = set(map(len, runs)), all((np.diff([t.onset for t in run]) > 0).all() for run in runs)
    if widths == {1}:  # times rise, and unlike a ramp with the wrong number of rows, they are fewer and further apart
        gaps, is_few = np.diff([run[0].onset for run in runs]), len(runs) < 0.9 * min(lengths, default=np.inf)
        return runs if is_few and (gaps > 0).all() and (not len(gaps) or np.median(gaps) > 1) else None
    if not rising or len(runs) in lengths or len(runs) > MOST_RUNS:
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


def _modulators(stored: dict[str, Any], k: int, onsets: Array) -> dict[str, Array]:
    """Return the trials' heights in each power of each modulator of condition k, by name.

    As in SPM, each is made orthogonal to the condition and to those before it, unless `orth` is off. It is centred even
    then, so that the condition's own response stays that of its average trial.
    """

    def cell(name: str) -> Any:
        return cells[k] if k < len(cells := np.ravel(stored.get(name, []))) else np.zeros(0)

    given = [("time", onsets / 60, order) for order in np.ravel(cell("tmod"))]
    if (pmod := cell("pmod")).dtype.names:
        given += zip(*(np.ravel(pmod[key]) for key in ("name", "param", "poly")), strict=True)
    columns, earlier = {}, [np.ones(len(onsets))]
    for name, values, order in given if len(onsets) else ():
        for power in range(1, int(np.sum(order)) + 1):
            heights, basis = np.ravel(values).astype(float) ** power, np.column_stack(earlier)
            if heights.shape != onsets.shape or not np.isfinite(heights).all():
                raise ValueError
            title = str(np.ravel(name)[0]).strip() + f"^{power}" * (power > 1)
            columns[title] = heights - basis @ np.linalg.lstsq(basis, heights)[0]
            earlier += [heights] * bool(np.all(cell("orth")))
    return columns


def spm_conditions(path: Path) -> Conditions | None:
    """Return SPM's multiple conditions and their modulators, or None if the MATLAB file holds something else."""
    from scipy.io import loadmat

    try:
        stored = loadmat(path, variable_names=("names", "onsets", "durations", "pmod", "tmod", "orth"))
    except Exception:  # the reader of tables says what is wrong with it
        return None
    if "onsets" not in stored:
        return None
    conditions = {}
    try:
        cells = zip(*(stored[key].ravel() for key in ("names", "onsets", "durations")), strict=True)
        for k, (cell, onsets, durations) in enumerate(cells):
            starts = np.ravel(onsets).astype(float)
            spans = np.broadcast_to(np.ravel(durations).astype(float), starts.shape) if len(starts) else starts
            if not np.isfinite([starts, spans]).all() or (spans < 0).any():
                raise ValueError
            name, timing = str(np.ravel(cell)[0]).strip(), (starts.tolist(), spans.tolist())
            conditions[name] = list(map(Trial, *timing))
            for title, heights in _modulators(stored, k, starts).items():
                conditions[f"{name}_x_{title}"] = list(map(Trial, *timing, heights.tolist()))
    except (KeyError, ValueError, TypeError, IndexError):
        raise PldsError(
            f"{path} does not have SPM's names, onsets and durations, with a cell for each condition, "
            "and in any pmod a value for each onset. Save it again."
        ) from None
    return conditions
