"""Regions from atlases and probability images."""

import os
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.masks.meaning import voxels_inside
from plds_cli.inputs.masks.selection import read_map
from plds_cli.inputs.scans.images import Source, open_image
from plds_cli.inputs.spaces import MNI, Grid
from plds_cli.model.core.records import Array

HARVARD_OXFORD = "cort-maxprob-thr25-2mm"
MOTOR, MOTOR_LABEL = "motor", 7  # its precentral gyrus


def harvard_oxford() -> Path:
    """Return the path of the Harvard-Oxford atlas: FSL's copy, else nilearn's cached one, else nilearn's download."""
    within = Path("data", "atlases", "HarvardOxford", f"HarvardOxford-{HARVARD_OXFORD}.nii.gz")
    if (fsl := os.environ.get("FSLDIR")) and (Path(fsl) / within).is_file():
        return Path(fsl) / within

    from nilearn import datasets

    for cache in datasets.get_data_dirs():
        if (Path(cache) / "fsl" / within).is_file():
            return Path(cache) / "fsl" / within
    log.info("Downloading the Harvard-Oxford atlas through nilearn.")
    try:
        return Path(datasets.fetch_atlas_harvard_oxford(HARVARD_OXFORD, verbose=0).filename)
    except Exception as error:  # requests, urllib and tarfile each have their own
        raise PldsError(
            "The Harvard-Oxford atlas is not under $FSLDIR or in nilearn's cache, and could not be downloaded.\n"
            "Use --region precentral, which needs neither. Or set FSLDIR, or name a copy: "
            f"--atlas {within.name} --label {MOTOR_LABEL}"
        ) from error


def mni_brain() -> tuple[Source, Array]:
    """Return the ICBM 2009 brain mask at 2 mm, which nilearn ships, and its flat values."""
    from nilearn.datasets import load_mni152_brain_mask

    image = load_mni152_brain_mask(resolution=2)
    values = image.get_fdata()
    return Source(
        Path("MNI152"), Grid.of(values.shape, image.affine, MNI), 1, None, lambda: iter([values])
    ), values.ravel()


def atlas_region(path: Path, labels: tuple[int, ...], threshold: float | None) -> tuple[Source, Array]:
    """Return the atlas and the union of its `labels`. In a 4-D probabilistic atlas, label N is the N-th volume."""
    image = open_image(path)
    if image.length > 1:
        if max(labels) > image.length:
            raise PldsError(f"{path} has {image.length} volumes, so no label {max(labels)}. Count them from 1.")
        chosen = [np.nan_to_num(volume).flatten() for t, volume in enumerate(image.volumes(), 1) if t in labels]
        return image, voxels_inside(np.max(chosen, axis=0).astype(float), image, threshold)
    image, values = read_labels(path)
    if absent := sorted(set(labels) - set(np.unique(values).tolist())):
        raise PldsError(f"{path} has no label {absent[0]}; its largest is {values.max()}. Check the atlas's list.")
    return image, np.isin(values, labels)


def read_labels(path: Path) -> tuple[Source, Array]:
    image, values = read_map(path)
    if (values != np.rint(values)).any():
        raise PldsError(f"{path} holds fractions, not labels. For a probability image, use 'plds mask --roi'.")
    return image, values.astype(np.int64)
