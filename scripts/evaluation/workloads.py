"""The data that benchmark.py runs on. Files are made in the current folder."""

from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from plds_cli.inputs.masks.atlases import mni_brain
from plds_cli.inputs.masks.grids import nearest_voxels
from plds_cli.inputs.masks.hcp import MNI_2MM
from plds_cli.inputs.spaces import MNI, Grid
from plds_cli.model.core.records import Array
from plds_cli.model.simulation import System, paper_system, planted_cohort, sparse_graph
from plds_cli.results.maps import write_nifti
from plds_cli.workflows.simulate import motor_strip
from scripts.evaluation.beds import DATA

REST = DATA / "wholebrain" / "rest"


def matrix(p: int, d: int, T: int, grid: Grid | None = None) -> Array:
    """Standardised data, in the precision that `fit` would choose.

    The maps are blobs on a `grid`. Without one they are the paper's if small, and else sparse and scattered.
    """
    rng = np.random.default_rng(0)
    if grid:
        system = next(planted_cohort(grid.positions(np.arange(p)), d, rng, 0))
    elif p <= 1000:
        system = paper_system(p, d, rng)
    else:
        system = System(sparse_graph(d, rng), rng.standard_normal((p, d)) * (rng.random((p, d)) < 3 / d))
    Y = System(system.A, system.C[:1]).sample(T, 1, rng)[0].astype("f") @ system.C.T.astype("f")
    Y += rng.standard_normal(Y.shape, np.float32)
    Y -= Y.mean(axis=0)
    Y /= Y.std(axis=0)
    return Y.astype(np.float64) if Y.size <= 2**22 else Y


@cache
def paper_scan() -> None:
    """scan.nii.gz and mask.nii.gz: 91 × 109 × 91 × 210, noise in the whole brain, 11 networks in 7396 voxels."""
    rng, (template, inside), mask = np.random.default_rng(0), mni_brain(), motor_strip(MNI_2MM)[:7396]
    found = nearest_voxels(template.space, MNI_2MM, np.arange(MNI_2MM.size))
    brain = np.union1d(np.flatnonzero((found >= 0) & (inside[found] > 0)), mask)
    values = 1000 + 10 * rng.standard_normal((len(brain), 210), np.float32)
    values[np.searchsorted(brain, mask)] = (
        1000 + 10 * next(planted_cohort(MNI_2MM.positions(mask), 11, rng, 0)).sample(210, 1, rng)[1].T
    )
    write_nifti(Path("scan.nii.gz"), MNI_2MM, brain, values, tr=2)
    write_nifti(Path("mask.nii.gz"), MNI_2MM, mask, np.ones(len(mask)), np.uint8)


@cache
def fine_scan() -> None:
    """fine.nii.gz and brain.nii.gz: the real resting scan, resampled to 2 mm."""
    from nilearn.image import resample_img

    coarse = nib.load(REST / "bold.nii.gz")
    step = np.linalg.solve(coarse.affine, MNI_2MM.affine)
    places = [step[k, k] * np.arange(size) + step[k, 3] for k, size in enumerate(MNI_2MM.shape)]
    linear = [np.maximum(0, 1 - np.abs(x[:, None] - np.arange(n))) for x, n in zip(places, coarse.shape, strict=False)]
    fine = np.einsum("xa,yb,zc,abct->xyzt", *linear, coarse.get_fdata(), optimize=True, dtype="f", casting="same_kind")
    nib.Nifti1Image(np.rint(fine).astype(np.int16), MNI_2MM.affine).to_filename("fine.nii.gz")
    resample_img(REST / "mask.nii.gz", MNI_2MM.affine, MNI_2MM.shape, "nearest").to_filename("brain.nii.gz")


@cache
def fine_study() -> None:
    """The folder `brains`: the twenty real brains and their mask, resampled to about 55,000 voxels, with new noise."""
    from scipy import ndimage

    mask, rng = nib.load(DATA / "rest20/mask.nii.gz"), np.random.default_rng(0)
    step = (np.count_nonzero(mask.get_fdata()) / 55_000) ** (1 / 3)
    places, affine = [np.arange(0, n - 1, step) for n in mask.shape], mask.affine @ np.diag([step, step, step, 1])
    inside = ndimage.map_coordinates(mask.get_fdata(), np.meshgrid(*places, indexing="ij"), order=0) > 0
    linear = [np.maximum(0, 1 - np.abs(x[:, None] - np.arange(n))) for x, n in zip(places, mask.shape, strict=True)]
    grid, index = Grid.of(inside.shape, affine, MNI), np.flatnonzero(inside)
    Path("brains").mkdir()
    write_nifti(Path("brains/mask.nii.gz"), grid, index, np.ones(len(index)), np.uint8)
    for path in sorted(DATA.glob("rest20/sub-*")):
        fine = np.einsum("xa,yb,zc,abct->xyzt", *linear, nib.load(path).get_fdata(), optimize=True)[inside]
        fine += fine.std(axis=1, keepdims=True) / 2 * rng.standard_normal(fine.shape, np.float32)
        write_nifti(Path("brains", path.name), grid, index, fine, tr=2)
