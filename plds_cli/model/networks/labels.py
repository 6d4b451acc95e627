"""Signal, artefact or noise, by the features of Pruim et al. (2015) and Griffanti et al. (2017)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from plds_cli.model.core.linear_algebra import unit_columns
from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.core.residuals import lag_one
from plds_cli.model.networks.places import LEFT, ONE_AREA, RIGHT
from plds_cli.model.networks.reliability import Repeats
from plds_cli.threads import map_blocks

SIGNAL, ARTEFACT, NOISE = "signal", "artefact", "noise"
DOUBT = "doubtful"  # begins the reason of a network that is signal, but only just


class Sign(NamedTuple):
    """Evidence of an artefact grows from 0 at `clean` to 1 at `limit`. A network is one when its evidence adds to 1."""

    clean: float  # clear visual, motor and default networks of five real runs stay under this
    limit: float
    meaning: str


SIGNS = {
    "rim": Sign(0.55, 0.8, "lies on the brain's rim"),
    "ventricles": Sign(0.03, 0.09, "reaches into the ventricles"),
    "white_matter": Sign(0.35, 0.55, "lies in the white matter"),
    "high_frequency": Sign(0.3, 0.5, "has much power at high frequencies"),
    "spikes": Sign(0.3, 0.5, "is mostly a few volumes"),
    "motion": Sign(0.5, 0.7, "follows head motion"),
    "position": Sign(0.7, 0.88, "follows the head's position, as slow head motion does"),
}
# With this much evidence, or a reliability under `POOR` or that of noise, a network that is signal is called doubtful.
SOME_EVIDENCE, POOR = 0.25, 0.2
SPECKLE = 0.5  # a map whose neighbours correlate less has more variance from voxel to voxel than in any shape
# BOLD has little power above this. At a long TR, or an unknown one, it is half the highest frequency instead.
BOLD_HZ = 0.125
LONGEST_TR = 3.0  # beyond it, all that a scan holds is within the band of BOLD, so this is no sign
# The share of the volumes that `spikes` looks at. In Gaussian data they hold a seventh of the variance.
LARGEST = 0.02
# A map is where its z reaches this, or its top 2% where less of it does.
MAP_Z, LEAST_EXTENT = 3.1, 0.02


@dataclass(frozen=True)
class Components:
    """A row for each network. A measure that the scan cannot give is absent."""

    reliability: Array
    labels: tuple[str, ...]
    reasons: tuple[str, ...]
    measures: dict[str, Array]
    resembles: tuple[str, ...] = ()  # in a template's space, the known system that each map is like, or ""
    resemblance: Array | None = None
    titles: tuple[str, ...] = ()  # the user's own names
    chance: float | None = None  # the mean reliability of the maps of noise
    neighbour_r: Array | None = None  # each estimated map's correlation between neighbours
    sides: tuple[str, ...] = ()  # where the midline is known
    areas: tuple[str, ...] = ()  # in a template's space, the area that holds most of each map, or ""
    peaks: Array | None = None  # (d, 3) in mm
    timescales: Array | None = None  # in seconds

    @property
    def called(self) -> list[str]:
        """What a page calls each network beside its name, or "".

        That is its area, or else the system that it is like, or else its region. Only signal has an area or region.
        """

        def name(label: str, title: str, area: str, system: str, side: str) -> str:
            area = area if label == SIGNAL else ""
            place = area if ONE_AREA in area else system or area
            return title or (f"{side} {place}" if place and side in (LEFT, RIGHT) else place)

        parts = self.titles, self.areas, self.resembles, self.sides
        return list(map(name, self.labels, *(part or [""] * len(self.labels) for part in parts)))

    def of_nodes(self, kept: list[int]) -> "Components":
        def some(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: some(each) for name, each in values.items()}
            if isinstance(values, tuple):
                return tuple(values[k] for k in kept if values)
            return values[kept] if isinstance(values, np.ndarray) else values

        return Components(**some(vars(self)))

    @property
    def unreal(self) -> Array:
        return np.array(self.labels) == NOISE

    @property
    def artefacts(self) -> Array:
        return np.array(self.labels) == ARTEFACT

    @property
    def doubtful(self) -> Array:
        return np.array([reason.startswith(DOUBT) for reason in self.reasons])


def shares_inside(zmaps: Array, region: Array) -> Array:
    """The share of each thresholded map's squared z that lies where `region` is true."""
    least = np.minimum(MAP_Z**2, np.quantile(np.square(zmaps[:: 1 + len(zmaps) // 5000]), 1 - LEAST_EXTENT, axis=0))
    rows = np.stack([region, np.ones(len(region))]).astype(zmaps.dtype)

    def sums(block: slice) -> Array:
        energy = np.square(zmaps[block])
        return np.asarray(rows[:, block] @ (energy * (energy >= least.astype(zmaps.dtype))))

    inside, whole = sum(map_blocks(sums, len(zmaps), zmaps.size), np.zeros((2, zmaps.shape[1])))
    return np.asarray(inside / np.maximum(whole, 1e-30))


def temporal_measures(series: Array, timeline: Timeline, tr: float | None) -> dict[str, Array]:
    """Return each time course's share of power at high frequencies, and of variance in its largest volumes."""
    seen = series[timeline.observed]
    power = np.square(np.abs(np.fft.rfft(seen - seen.mean(axis=0), axis=0)))
    fast = np.fft.rfftfreq(len(seen)) > min(BOLD_HZ * (tr or np.inf), 0.25)
    ranked = np.sort(seen, axis=0)  # which gives the median sooner than np.median does
    energy = np.sort(np.square(ranked - (ranked[len(seen) // 2] + ranked[(len(seen) - 1) // 2]) / 2), axis=0)
    measures = {"high_frequency": power[fast].sum(axis=0) / np.maximum(power.sum(axis=0), 1e-300)}
    measures = measures if (tr or 0) <= LONGEST_TR else {}
    if count := int(LARGEST * len(seen)):
        measures["spikes"] = energy[-count:].sum(axis=0) / np.maximum(energy.sum(axis=0), 1e-300)
    return measures


def timescales(series: Array, timeline: Timeline, tr: float | None) -> Array:
    """Return the seconds in which each time course's autocorrelation falls to 1 / e, at the rate of its first lag."""
    return -(tr or np.nan) / np.log(np.maximum(lag_one(series, timeline), 1e-300))


def _largest_correlation(first: Array, second: Array) -> Array:
    return np.abs(unit_columns(first).T @ unit_columns(second)).max(axis=1)


def motion_measure(series: Array, timeline: Timeline, motion: Array) -> Array:
    """Return each time course's largest correlation, from volume to volume, with one of `motion` or its change."""
    rows, steps = timeline.pairs, np.diff(motion, axis=0, prepend=motion[:1])
    return _largest_correlation(
        *(each[rows] - each[rows - 1] for each in (series, np.hstack([motion, steps, np.abs(steps)])))
    )


def position_measure(series: Array, timeline: Timeline, motion: Array) -> Array:
    """Return each time course's largest plain correlation with one of `motion`, less its mean and trend in each run."""
    left = np.zeros(motion.shape)
    for rows in (run.start + np.flatnonzero(timeline.observed[run]) for run in timeline.runs):
        trend = np.vander(np.linspace(-1, 1, rows[-1] - rows[0] + 1)[rows - rows[0]], 2)
        left[rows] = motion[rows] - trend @ np.linalg.lstsq(trend, motion[rows])[0]
    return _largest_correlation(series[timeline.observed], left[timeline.observed])


def _verdict(measures: dict[str, float], reliability: float, chance: float) -> tuple[str, str]:
    """Return one network's label and the reason for it."""
    evidence = {
        name: (value - SIGNS[name].clean) / (SIGNS[name].limit - SIGNS[name].clean) for name, value in measures.items()
    }
    present = sorted((name for name in evidence if evidence[name] > 0), key=evidence.__getitem__, reverse=True)
    total, signs = (
        sum(evidence[name] for name in present),
        [f"{SIGNS[name].meaning} ({measures[name]:.2f})" for name in present],
    )
    if total >= 1:
        return ARTEFACT, "; ".join(signs)
    doubts = signs * (total >= SOME_EVIDENCE)
    if reliability < POOR:
        doubts.append(f"hardly repeats ({reliability:.2f})")
    elif reliability < chance:
        doubts.append(f"repeats no better than noise ({reliability:.2f} against {chance:.2f})")
    return SIGNAL, f"{DOUBT}: {'; '.join(doubts)}" if doubts else "shows no sign of an artefact"


def labelled(
    repeats: Repeats,
    measures: dict[str, Array],
    variances: Array,
    above_noise: int | None,
    neighbour_r: Array | None = None,
) -> Components:
    """Return the labels. Speckle is noise, and where d reaches into the noise, so are the weakest networks."""
    d = len(variances)
    surplus = np.argsort(variances, kind="stable")[: 0 if above_noise is None else d - above_noise].tolist()

    def verdict(k: int) -> tuple[str, str]:
        if k in surplus:
            return NOISE, f"only {above_noise} components stand above the noise, and it is weaker than those"
        own = {name: float(values[k]) for name, values in measures.items()}
        label, reason = _verdict(own, float(repeats.reliability[k]), repeats.chance or 0)
        if label == SIGNAL and neighbour_r is not None and neighbour_r[k] < SPECKLE:
            return NOISE, f"its map is speckle: neighbours correlate at only {neighbour_r[k]:.2f}"
        return label, reason

    labels, reasons = zip(*map(verdict, range(d)), strict=True)
    return Components(repeats.reliability, labels, reasons, measures, chance=repeats.chance, neighbour_r=neighbour_r)
