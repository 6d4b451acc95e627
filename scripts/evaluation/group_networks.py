"""A group's networks on twenty real brains: their names, their labels, and each person's own maps.

Usage: python -m scripts.evaluation.group_networks [names] [personal]
"""

import logging
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.image import resample_to_img

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.core.linear_algebra import unit_columns
from plds_cli.model.core.records import Array
from scripts.evaluation.beds import DATA, SET_ASIDE
from scripts.evaluation.tables import heading, row

SCANS, MASK = sorted((DATA / "rest20").glob("sub-*")), DATA / "rest20/mask.nii.gz"
SMITH = [
    *("medial visual", "polar visual", "lateral visual", "default", "cerebellum", "sensorimotor", "auditory"),
    *("executive", "right frontoparietal", "left frontoparietal"),
]


def inside(image: nib.Nifti1Image) -> Array:
    return image.get_fdata()[nib.load(MASK).get_fdata() > 0]


def group_of(scans: list, folder: Path) -> plds.Group:
    return plds.group(scans, folder, mask=MASK, dim=20, light=True, overwrite=True)


def names(folder: Path) -> None:
    smith = inside(resample_to_img(DATA / "atlases/smith_rsn10.nii.gz", MASK))
    group = group_of(SCANS, folder / "all")
    C, table = inside(group.img("maps")), group.components_table()
    match = match_columns(smith, C)
    heading("Smith's map", "r", "Resembles", "Label")
    for known, k, r in zip(match.first, match.second, match.correlation, strict=True):
        row(SMITH[known], r, table["resembles"][k], table["label"][k])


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


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (names, personal)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
