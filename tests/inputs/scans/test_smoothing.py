import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from plds_cli.inputs.scans.smoothing import Smoother
from plds_cli.inputs.spaces import Grid


@given(st.tuples(*[st.integers(1, 14)] * 3), st.floats(0.5, 12), st.integers(0, 99))
def test_it_equals_scipy_s_filter(shape, fwhm, seed):
    rng, zooms = np.random.default_rng(seed), np.array([2, 3, 4.5])
    volume, grid = rng.standard_normal(shape), Grid.of(shape, np.diag([*zooms, 1]), 2)
    index = np.unique(rng.integers(volume.size, size=3))
    smoother = Smoother(grid, index, fwhm, np.float64)
    expected = gaussian_filter(volume, fwhm / np.sqrt(8 * np.log(2)) / zooms).ravel()[index]
    np.testing.assert_allclose(smoother.smoothed(smoother.cropped(volume)), expected, atol=1e-12)
