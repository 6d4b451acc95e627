"""What a file of onsets leaves unsaid: which run a row is for, where time starts, and its unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import run_entities
from plds_cli.inputs.regressors.timing_files import is_one_column
from plds_cli.inputs.regressors.trials import Conditions, Trial
from plds_cli.inputs.tables.arrays import is_matlab
from plds_cli.inputs.tables.records import has_columns
from plds_cli.model.core.records import Array
from plds_cli.options.groups import KEPT, VOLUMES

EARLY = 0.7  # a task whose events all start in this first part of the run is rare


@dataclass(frozen=True)
class Reading:
    """What the options and the other runs say of a run's files of inputs."""

    column: str | None = None  # of BIDS events, that holds the condition
    scans: Sequence[Path] = ()  # all the runs, as AFNI's files have a row for each
    run: int = 0  # this one's place among them
    times: Array | None = None  # of the stored volumes, where they are uneven
    lengths: Sequence[int] = ()  # the stored volumes of all the runs, where they share their files
    onsets_from: str | None = None  # stored or kept, if the user has said
    units: str | None = None  # seconds or volumes, likewise
    unit_impulses: bool = True  # False for a fit from before release 0.5, whose impulses were weaker

    @classmethod
    def of(cls, options: Any) -> "Reading":
        return cls(options.condition_column, onsets_from=options.onsets_from, units=options.onset_units)


@dataclass(frozen=True)
class Clock:
    """How a run's onsets become seconds from its first stored volume."""

    tr: float
    dropped: int
    reading: Reading

    @property
    def unit(self) -> float:
        return self.tr if self.reading.units == VOLUMES else 1.0

    @property
    def uncounted(self) -> int:
        """The volumes before time 0."""
        return self.dropped * (self.reading.onsets_from == KEPT)

    def in_seconds(self, conditions: Conditions) -> Conditions:
        shift, unit = self.tr * self.uncounted, self.unit
        return {
            name: [Trial(shift + unit * onset, unit * duration, height) for onset, duration, height in trials]
            for name, trials in conditions.items()
        }

    def edges(self) -> Array:
        """Return when each run starts and the last one ends, in the onsets' unit, if they count through all runs."""
        return np.cumsum([0, *(n - self.uncounted for n in self.reading.lengths)]) * self.tr / self.unit


def own_row(path: Path, runs: list[list[Trial]], clock: Clock) -> list[Trial]:
    """Return this run's trials among AFNI's rows, which are for one session's runs in the order of their numbers."""
    reading = clock.reading
    count = max(len(reading.scans), 1)
    if is_one_column(path):
        trials, edges = [trial for run in runs for trial in run], clock.edges()
        if not reading.lengths:
            return trials
        if len(runs) != count or any(trial.onset >= edges[1] for trial in trials):
            start, stop = edges[reading.run], edges[reading.run + 1] if reading.run < count - 1 else np.inf
            return [trial._replace(onset=trial.onset - start) for trial in trials if start <= trial.onset < stop]
    labels = [run_entities(scan, folders=True) for scan in reading.scans]
    numbers = [int(number) if (number := each.get("run", "")).isdecimal() else 0 for each in labels] or [0]
    is_numbered = len(runs) != count or sorted(numbers) == list(range(1, count + 1))
    if len({(each.get("sub"), each.get("ses")) for each in labels}) > 1 and len(runs) > 1 and not reading.run:
        how = "each scan took the row of its run's number" if is_numbered else "its rows went to the scans in order"
        log.warn(f"{path} has AFNI's rows for one session, and the scans are of several, so {how}.")
    if is_numbered and 1 <= numbers[reading.run] <= len(runs) > 1:
        return runs[numbers[reading.run] - 1]
    if len(runs) == 1 or (len(runs) >= count and not any(runs[count:])):
        return runs[min(reading.run, len(runs) - 1)]
    raise PldsError(f"{path} has AFNI's onsets for {len(runs)} runs, and {count} were given. Give a row for each run.")


def question_timing(timed: dict[Path, Conditions], volumes: int, clock: Clock) -> None:
    """Warn where onsets may follow another convention than the default, and the user has not said."""
    reading, tr = clock.reading, clock.tr
    others = [path for path in timed if is_matlab(path) or not has_columns(path, "onset", "duration")]
    if others and clock.dropped and not reading.onsets_from:
        log.warn(
            f"{others[0]}: onsets were counted from the first stored volume. FEAT, AFNI and SPM count from the first "
            f"that is kept, {clock.dropped * tr:g} s later: for that, add --onsets-from kept, and otherwise stored."
        )
    onsets = [trial.onset for conditions in timed.values() for trials in conditions.values() for trial in trials]
    if not reading.units and len(onsets) > 2 and volumes / 2 < max(onsets) <= min(volumes, EARLY * volumes * tr):
        log.warn(
            f"{next(iter(timed))}: all events start within {max(onsets):g} s of a run of {volumes * tr:g} s, as if "
            "they were counted in volumes. If so, add --onset-units volumes, and otherwise seconds."
        )
