"""A group's networks on twenty real brains: their names, their labels, each person's own maps, and how they repeat.

Usage: python -m scripts.evaluation.group_networks [names] [personal] [repeats]
"""

import logging
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.decomposition import CanICA
from nilearn.image import resample_to_img

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.core.linear_algebra import unit_columns
from plds_cli.model.core.records import Array
from scripts.evaluation.beds import DATA, FIRST_SEED, SET_ASIDE
from scripts.evaluation.tables import heading, row

SCANS, MASK = sorted((DATA / "rest20").glob("sub-*")), DATA / "rest20/mask.nii.gz"
SMITH = [
    *("medial visual", "polar visual", "lateral visual", "default", "cerebellum", "sensorimotor", "auditory"),
    *("executive", "right frontoparietal", "left frontoparietal"),
]


def inside(image: nib.Nifti1Image) -> Array:
    return image.get_fdata()[nib.load(MASK).get_fdata() > 0]


def group_of(scans: list, folder: Path, d: int = 20) -> plds.Group:
    return plds.group(scans, folder, mask=MASK, dim=d, light=True, overwrite=True)


def names(folder: Path) -> None:
    smith = inside(resample_to_img(DATA / "atlases/smith_rsn10.nii.gz", MASK))
    group = group_of(SCANS, folder / "all")
    C, table = inside(group.img("maps")), group.components_table()
    match = match_columns(smith, C)
    heading("Smith's map", "r", "Resembles", "Label")
    for known, k, r in zip(match.first, match.second, match.correlation, strict=True):
        row(SMITH[known], r, table["resembles"][k], table["label"][k])
    heading("Left out", "Networks that match at 0.9", "Whose label turns")
    for k in range(0, len(SCANS), 4):
        others = group_of(SCANS[:k] + SCANS[k + 1 :], folder / "others")
        match = match_columns(C, inside(others.img("maps")))
        same, labels = np.abs(match.correlation) >= 0.9, others.components_table()["label"].to_numpy()
        row(k, int(same.sum()), int((table["label"].to_numpy()[match.first] != labels[match.second])[same].sum()))


def personal(folder: Path) -> None:
    """The prior is from half of the people, and the maps are of the others."""
    group, scores = group_of(SCANS[::2], folder / "group"), []
    for scan in map(nib.load, SCANS[SET_ASIDE]):
        first, second = (
            plds.fit(scan.slicer[..., half], nodes=folder / "group", mask=MASK) for half in (slice(74), slice(74, None))
        )
        later, *guesses = (
            unit_columns((maps := inside(image)) - maps.mean(axis=0))
            for image in (second.img("own_maps"), first.img("own_maps"), group.img("maps"), first.img("personal_maps"))
        )
        scores.append([(guess * later).sum(axis=0).mean() for guess in guesses])
    heading("Against the other half's dual regression", "own_maps", "The group's maps", "personal_maps")
    row("Mean r", *np.mean(scores, axis=0))


def repeats(folder: Path) -> None:
    """The scans are smooth already, so CanICA neither smooths nor thresholds."""

    def canica(scans: list, d: int) -> Array:
        fitted = CanICA(n_components=d, mask=MASK, smoothing_fwhm=None, threshold=None, random_state=0).fit(scans)
        return inside(fitted.components_img_)

    heading("Between two groups of ten", "plds", "CanICA")
    for d in (20, 40):
        scores = []
        for seed in range(FIRST_SEED, FIRST_SEED + 2):
            halves = [list(half) for half in np.split(np.random.default_rng(seed).permutation(SCANS), 2)]
            ours = [inside(group_of(half, folder / "half", d).img("maps")) for half in halves]
            theirs = [canica(half, d) for half in halves]
            scores.append([np.abs(match_columns(*maps).correlation).mean() for maps in (ours, theirs)])
        row(f"d = {d}", *np.mean(scores, axis=0))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (names, personal, repeats)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
