import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from plds_cli.inputs.masks.positions import neighbours_of
from plds_cli.inputs.spaces import Cifti, Grid, Hemispheres, Regions, Surface
from plds_cli.model.core.records import Data, Timeline
from plds_cli.model.networks.chance import Noise

SD = 1 / np.sqrt(8 * np.log(2))
GRID = Grid.of((21, 21, 15), np.diag([2.0, 2, 3, 1]), 2)


def spread_of_a_point(neighbours, row, fwhm):
    """The weight that a blurred point keeps, and its variance along each axis."""
    blurred = neighbours.blur(fwhm, np.dtype(float))(np.eye(1, len(neighbours.positions), row).T)[:, 0]
    return blurred.sum(), blurred @ np.square(neighbours.positions - neighbours.positions[row])


def test_a_blur_has_the_same_width_along_thick_and_thin_voxels():
    total, variances = spread_of_a_point(neighbours_of(GRID, np.arange(GRID.size)), GRID.size // 2, 6)
    assert_allclose([total, *variances], [1, *[(6 * SD) ** 2] * 3], rtol=1e-5)


@pytest.mark.parametrize("size", [10242, 32492])
def test_a_blur_on_a_mesh_has_its_width_in_two_dimensions_and_keeps_to_its_side(size):
    sides = Hemispheres(Surface(size, "CortexLeft"), Surface(size, "CortexRight"))
    total, variances = spread_of_a_point(neighbours_of(sides, np.arange(2 * size)), size + 5000, 8)
    assert_allclose([total, variances.sum()], [1, 2 * (8 * SD) ** 2], rtol=0.02)


def test_a_cifti_file_has_neighbours_in_each_structure_and_a_table_has_none():
    cortex = nib.cifti2.BrainModelAxis.from_surface(np.arange(32492), 32492, "CortexLeft")
    thalamus = nib.cifti2.BrainModelAxis.from_mask(np.ones((3, 3, 3)), "ThalamusLeft", np.diag([2, 2, 2, 1]))
    pairs = neighbours_of(Cifti(cortex + thalamus), np.arange(32492 + 27)).pairs
    assert np.bincount((pairs >= 32492).sum(axis=1)).tolist() == [3 * 32492 - 6, 0, 54]  # by Euler's formula
    assert not len(neighbours_of(Regions.numbered(9), np.arange(9)).pairs)


@pytest.mark.parametrize("fwhm", [5, 9])
def test_smoothness_is_that_of_the_kernel_whether_noise_was_filtered_or_drawn_from_waves(rng, fwhm):
    neighbours, sd = neighbours_of(GRID, np.arange(GRID.size)), (0, *(fwhm * SD / GRID.zooms))
    filtered = ndimage.gaussian_filter(rng.standard_normal((60, 41, 41, 35)), sd)[:, 10:-10, 10:-10, 10:-10]
    for Y in (filtered.reshape(60, -1), Noise(neighbours.positions, fwhm, 60).sample(60, rng)):
        assert neighbours.smoothness(Data(Y, Timeline.of(60))) == pytest.approx(fwhm, rel=0.05)


def test_a_sample_covers_the_mask_whatever_the_order_of_its_voxels(rng):
    every, shuffled = np.arange(GRID.size), rng.permutation(GRID.size)
    chosen = neighbours_of(GRID, every).spread(400)
    assert shuffled[neighbours_of(GRID, shuffled).spread(400)].tolist() == chosen.tolist()
    counts = np.unique(GRID.voxels(chosen) // [7, 7, 5], axis=0, return_counts=True)[1]
    assert len(counts) == 27 and counts.std() < np.sqrt(counts.mean())  # which a random sample has
