"""What is said of each map."""

import numpy as np
import pytest
from scipy import ndimage, signal

import plds_cli as plds
from plds_cli.inputs.spaces import Grid, neighbours
from plds_cli.model.networks.overlap import match_atlas
from plds_cli.model.simulation import System


def test_atlas_null_allows_for_smoothness(rng):
    grid, index = Grid.of((18, 18, 18), np.eye(4), 2), np.arange(18**3)
    labels = 1 + grid.voxels(index) // 6 @ [9, 3, 1]
    fields = ndimage.gaussian_filter(rng.standard_normal((38, 38, 38, 40)), (2, 2, 2, 0))[10:28, 10:28, 10:28].reshape(
        -1, 40
    )
    inside = np.column_stack([labels == 14, fields > np.quantile(fields, 0.96, axis=0)])
    parcel, *chance = match_atlas(inside, labels, grid.voxels(index), neighbours(grid, index))
    assert (parcel.label, parcel.dice, parcel.p_value) == (14, 1, 1 / 200)
    assert np.mean([match.p_value <= 0.05 for match in chance]) <= 0.1


def test_z_values_of_unrelated_voxels_are_standard_normal(rng):
    networks = System(np.diag([0.8, 0.6]), rng.standard_normal((300, 2))).sample(300, 1, rng)[1]
    unrelated = signal.lfilter([1], [1, -0.5], rng.standard_normal((300, 700)), axis=0)
    assert plds.fit(np.hstack([networks, unrelated]), dim=2).zmaps[300:].std() == pytest.approx(1, abs=0.1)
