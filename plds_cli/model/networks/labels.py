"""Signal, artefact or noise, by the features of Pruim et al. (2015) and Griffanti et al. (2017)."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array, Timeline
from plds_cli.threads import map_blocks

SIGNAL, ARTEFACT, NOISE = "signal", "artefact", "noise"
# For each measure, the value past which a network is an artefact, and what that means. Clear visual, motor and
# default networks of three real runs reach 0.55 on the rim, 0.01 in the ventricles and 0.2 at high frequencies.
LIMITS = {
    "rim": (0.65, "lies on the brain's rim"),
    "ventricles": (0.06, "reaches into the ventricles"),
    "high_frequency": (0.42, "has much power at high frequencies"),
    "spikes": (0.45, "is mostly a few volumes"),
    "motion": (0.6, "follows head motion"),
}
# BOLD has little power above this. At a long TR, or an unknown one, it is half the highest frequency instead.
BOLD_HZ = 0.125
# The share of the volumes that `spikes` looks at. In Gaussian data they hold a seventh of the variance.
LARGEST = 0.02
# A map is where its z reaches this, or its top 2% where less of it does.
MAP_Z, LEAST_EXTENT = 3.1, 0.02
POOR = 0.2  # a reliability that is worth a word


@dataclass(frozen=True)
class Components:
    """A row for each network. A measure that the scan cannot give is absent."""

    reliability: Array
    labels: tuple[str, ...]
    reasons: tuple[str, ...]
    measures: dict[str, Array]

    @property
    def artefacts(self) -> Array:
        return np.array(self.labels) == ARTEFACT


def shares_inside(zmaps: Array, region: Array) -> Array:
    """The share of each thresholded map's squared z that lies where `region` is true."""
    least = np.minimum(MAP_Z**2, np.quantile(np.square(zmaps[:: 1 + len(zmaps) // 5000]), 1 - LEAST_EXTENT, axis=0))
    rows = np.stack([region, np.ones(len(region))]).astype(zmaps.dtype)

    def sums(block: slice) -> Array:
        energy = np.square(zmaps[block])
        return np.asarray(rows[:, block] @ (energy * (energy >= least.astype(zmaps.dtype))))

    inside, whole = sum(map_blocks(sums, len(zmaps), zmaps.size), np.zeros((2, zmaps.shape[1])))
    return np.asarray(inside / np.maximum(whole, 1e-30))


def temporal_measures(series: Array, timeline: Timeline, tr: float | None, motion: Array | None) -> dict[str, Array]:
    """`motion` is (T, k). It is compared volume to volume, as any two slow drifts would correlate."""
    seen, rows = series[timeline.observed], timeline.pairs
    power = np.square(np.abs(np.fft.rfft(seen - seen.mean(axis=0), axis=0)))
    fast = np.fft.rfftfreq(len(seen)) > min(BOLD_HZ * (tr or np.inf), 0.25)
    energy = np.sort(np.square(seen - np.median(seen, axis=0)), axis=0)
    measures = {"high_frequency": power[fast].sum(axis=0) / np.maximum(power.sum(axis=0), 1e-300)}
    if count := int(LARGEST * len(seen)):
        measures["spikes"] = energy[-count:].sum(axis=0) / np.maximum(energy.sum(axis=0), 1e-300)
    if motion is not None:
        steps = np.diff(motion, axis=0, prepend=motion[:1])
        first, second = (part[rows] - part[rows - 1] for part in (series, np.hstack([motion, steps, np.abs(steps)])))
        first, second = (part / np.maximum(np.linalg.norm(part, axis=0), 1e-300) for part in (first, second))
        measures["motion"] = np.abs(first.T @ second).max(axis=1)
    return measures


def labelled(reliability: Array, measures: dict[str, Array], variances: Array, above_noise: int | None) -> Components:
    """Where d reaches into the noise, the surplus networks are the weakest ones."""
    surplus = np.argsort(variances, kind="stable")[: 0 if above_noise is None else len(reliability) - above_noise]
    verdicts = []
    for k in range(len(reliability)):
        signs = [
            f"{LIMITS[name][1]} ({values[k]:.2f})" for name, values in measures.items() if values[k] > LIMITS[name][0]
        ]
        if k in surplus:
            verdicts.append(
                (NOISE, f"only {above_noise} components stand above the noise, and it is weaker than those")
            )
        elif signs:
            verdicts.append((ARTEFACT, "; ".join(signs)))
        else:
            verdicts.append(
                (SIGNAL, "shows no sign of an artefact" + ", but hardly repeats" * bool(reliability[k] < POOR))
            )
    labels, reasons = zip(*verdicts, strict=True)
    return Components(reliability, labels, reasons, measures)
