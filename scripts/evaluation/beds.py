"""Test beds with a known graph, and how an answer on them is scored. The tests use these too."""

import csv
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, signal, stats
from scipy.cluster.vq import kmeans2
from sklearn.metrics import roc_auc_score

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.core.records import Array
from plds_cli.model.simulation import SHARED_DRIVE, SPIKE_SHARE, System, planted_cohort, realistic_noise

DATA = Path(os.environ.get("PLDS_TEST_DATA", Path(__file__).parents[3] / "shared" / "data")).absolute()
# The method was chosen on the even-numbered subjects and on seeds under 100. Figures are from the others.
SET_ASIDE, FIRST_SEED = slice(1, None, 2), 100


@dataclass(frozen=True)
class Answer:
    """A method's graph. Every matrix is [target, source]."""

    strength: Array
    found: Array
    order: Array | None = None  # over 0.5 where the source drives the target; 0.9 or more for an arrow

    @classmethod
    def of(cls, fit: plds.Fit, maps: Array | None = None, lagged_only: bool = False) -> "Answer":
        """With the true `maps`, the networks are put in their order."""
        graph, own = fit.graph, np.arange(fit.dim) if maps is None else match_columns(maps, fit.C).second
        kinds, block = [graph.lagged] if lagged_only else [graph.lagged, graph.instant], np.ix_(own, own)
        strength = np.nan_to_num(np.abs([edges.z for edges in kinds])).max(axis=0)
        return cls(
            strength[block], np.any([edges.q <= graph.fdr for edges in kinds], axis=0)[block], graph.order[block]
        )


def scores(answers: list[tuple[Answer, Array]], pairs: bool = True) -> dict[str, float]:
    """Against each truth. AUC is a mean over scans and the rest are pooled. A pair is found when either way is."""
    areas, counts, orders = [], np.zeros(3), []
    for answer, truth in answers:
        off = np.tri(len(truth), k=-1, dtype=bool) if pairs else ~np.eye(len(truth), dtype=bool)
        strength, found, true = (
            np.maximum(m, m.T)[off] if pairs else m[off] for m in (answer.strength, answer.found, truth)
        )
        areas += [roc_auc_score(true, strength)] if 0 < true.sum() < len(true) else []
        counts += (found & true).sum(), found.sum(), true.sum()
        orders += [] if answer.order is None or not pairs else answer.order[truth & ~truth.T].tolist()
    order = np.array(orders or [np.nan])
    directed = {"direction": order > 0.5, "right": order >= 0.9, "wrong": order <= 0.1}
    return {
        "auc": np.mean(areas or [np.nan]),
        "precision": counts[0] / (counts[1] or np.nan),
        "recall": counts[0] / (counts[2] or np.nan),
        "false": (counts[1] - counts[0]) / len(answers),
    } | {name: flags.mean() if orders else np.nan for name, flags in directed.items()}


def simulations(*names: str) -> Iterator[tuple[Array, Array]]:
    """The series and truth of each subject that was set aside."""
    for name in names:
        with np.load(DATA / "graphs" / f"{name}.npz") as stored:
            truth = (stored["truth"].T != 0) & ~np.eye(len(stored["truth"]), dtype=bool)
            yield from ((series.astype(float), truth) for series in stored["series"][SET_ASIDE])


class Canvas:
    """The paper's motor mask, cut to its box. It writes scans into `folder`."""

    def __init__(self, folder: Path) -> None:
        whole = nib.load(DATA / "paper" / "motor_mask.nii.gz")
        places = np.argwhere(whole.get_fdata())
        self.image = whole.slicer[tuple(map(slice, places.min(axis=0), places.max(axis=0) + 1))]
        self.folder, self.inside = folder, self.image.get_fdata() > 0
        self.mask = self.save("mask", np.ones(len(places)))

    def save(self, name: str, values: Array) -> Path:
        volume = np.zeros((*self.inside.shape, *values.shape[1:]), np.float32)
        volume[self.inside] = values
        nib.Nifti1Image(volume, self.image.affine).to_filename(path := self.folder / f"{name}.nii")
        return path

    def system(self, d: int, rng: np.random.Generator) -> System:
        return next(planted_cohort(nib.affines.apply_affine(self.image.affine, np.argwhere(self.inside)), d, rng, 0))

    def painted(self, series: Array, seed: int) -> tuple[Path, Array]:
        """Each series on one blob, under white noise. Returns the scan and its maps."""
        rng = np.random.default_rng(seed)
        C = self.system(series.shape[1], rng).C
        return self.save("scan", 100 + C @ stats.zscore(series).T + rng.standard_normal((len(C), len(series)))), C

    def realistic(
        self, seed: int, d: int = 11, edges: bool = True, gain: float = 1.0, spikes: float = SPIKE_SHARE
    ) -> tuple[Path, Array, Array]:
        """The scan, its maps and its lagged edges. A `gain` of 0 leaves the noise alone."""
        rng = np.random.default_rng(seed)
        system = self.system(d, rng)
        system = system if edges else System(np.diag(system.A.diagonal()), system.C)
        noise = realistic_noise(
            210, np.argwhere(self.inside), np.array(self.image.header.get_zooms()), 1.0, rng, spikes
        )[0]
        values = 100 + gain * system.states(210, rng, shared=SHARED_DRIVE) @ system.C.T + noise
        return self.save("scan", values.T), system.C, (system.A != 0) & ~np.eye(d, dtype=bool)


def chain_arrows(d: int, scans: int) -> tuple[int, float]:
    """The supported edges of Gaussian chains, in which nothing tells cause from effect, and the share with an arrow."""
    sure = []
    for seed in range(FIRST_SEED, FIRST_SEED + scans):
        drive = signal.lfilter([1], [1, -0.5], np.random.default_rng(seed).standard_normal((200, d)), axis=0)
        edges = plds.fit(signal.lfilter([1], [1, -0.4], drive), nodes="columns").graph.supported()
        sure += edges["direction"][edges["kind"] == "instant"].tolist()
    return len(sure), float(np.mean(np.array(sure) >= 0.9))


def population(folder: str | Path, d: int) -> Answer:
    """The same-volume edges in a group's graph.tsv."""
    strength, found, order = np.zeros((3, d, d))
    with open(Path(folder, "graph.tsv")) as file:
        for row in (row for row in csv.DictReader(file, delimiter="\t") if row["kind"] == "instant"):
            edge, sure = (int(row["target"][5:]), int(row["source"][5:])), float(row["direction"])
            strength[edge], found[edge], order[edge], order[edge[::-1]] = (
                abs(float(row["z"])),
                row["supported"],
                sure,
                1 - sure,
            )
    return Answer(strength, found > 0, order)


def ball(radius: float) -> Array:
    places = np.indices((2 * int(radius) + 1,) * 3) - int(radius)
    return np.square(places).sum(axis=0) <= radius**2


def smooth_noise(shape: tuple[int, ...], volumes: int, fwhm: float, rng: np.random.Generator) -> Array:
    """Slow noise of unit variance on a grid of 3 mm, smoothed by `fwhm` mm before it was cut to `shape`."""
    margin, sd = int(fwhm / 2) + 1, fwhm / np.sqrt(8 * np.log(2)) / 3
    white = rng.standard_normal((*(np.array(shape) + 2 * margin), volumes), np.float32)
    smooth = ndimage.gaussian_filter(white, (sd, sd, sd, 0))[(slice(margin, -margin),) * 3]
    noise = signal.lfilter([1], [1, -0.3], smooth)
    return noise / noise.std()


def as_image(values: Array) -> nib.Nifti1Image:
    return nib.Nifti1Image(values.astype(np.float32), np.diag([3.0, 3, 3, 1]))


def neighbours(inside: Array, seed: int) -> tuple[nib.Nifti1Image, Array, Array]:
    """Six overlapping blobs in smooth noise for 900 volumes, their maps, and their two same-volume edges."""
    rng, places, truth = np.random.default_rng(seed), 3.0 * np.argwhere(inside), np.zeros((6, 6), bool)
    centres, truth[[1, 3], [0, 2]] = kmeans2(places, 6, minit="++", seed=rng)[0], True
    maps = np.exp(-np.square(places[:, None] - centres).sum(axis=2) / (2 * 6.0**2))
    series = signal.lfilter([1], [1, -0.6], rng.standard_normal((900, 6)) @ (np.eye(6) + 0.6 * truth.T), axis=0)
    values = smooth_noise(inside.shape, 900, 6, rng)
    values[inside] += 1.5 * maps @ stats.zscore(series).T
    return as_image(100 + values), maps, truth
