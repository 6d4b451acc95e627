"""Planted data, and references that share no code with plds."""

import csv
import shlex
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from click.testing import CliRunner
from scipy.optimize import linear_sum_assignment
from scipy.stats import multivariate_normal

from plds_cli.commands.main import main
from plds_cli.model.simulation import planted_cohort

ROOT = Path(__file__).parents[1]
PLDS = [sys.executable, "-m", "plds_cli"]
AFFINE = np.array([[4.0, 0, 0, -50], [0, 4, 0, -30], [0, 0, 5, 20], [0, 0, 0, 1]])


def cli(line, *more, status=0):
    result = CliRunner().invoke(main, [*shlex.split(line), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def refused(line, *more, says=(), status=1):
    """The command ends in a short error that says these things, and leaves nothing behind."""
    before = set(Path().rglob("*"))
    stderr = cli(line, *more, status=status).stderr
    message = stderr[stderr.index("Error:") :]
    assert len(message.splitlines()) <= 2
    assert "Unexpected" not in message
    for words in [says] if isinstance(says, str) else says:
        assert words in message
    assert set(Path().rglob("*")) == before


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def image(values, affine=AFFINE, code=2, tr=2.0, kind=nib.Nifti1Image):
    made = kind(values, affine)
    made.set_qform(affine, code)
    made.set_sform(affine, code)
    made.header.set_xyzt_units("mm", "sec")
    made.header["pixdim"][4] = tr
    return made


class Scene:
    """Three planted networks in a small block of voxels, as whole numbers so that every format holds them exactly."""

    def __init__(self, seed=0, shape=(12, 9, 5), volumes=80, d=3, affine=AFFINE):
        rng, self.affine = np.random.default_rng(seed), affine
        self.mask = np.zeros(shape, bool)
        self.mask[1:-2, 1:-1, :] = True
        self.mask[1, 1, :] = False  # so that no flip maps the mask onto itself
        self.system = next(planted_cohort(nib.affines.apply_affine(affine, np.argwhere(self.mask)), d, rng, 0))
        self.states, signal = self.system.sample(volumes, 0.7, rng)
        self.values = np.rint(500 + 20 * rng.standard_normal((*shape, volumes))).astype(np.float32)
        self.values[self.mask] = np.rint(1000 + 20 * signal.T)

    @property
    def series(self):
        return self.values[self.mask].T.astype(float)

    def save(self, path, values=None, **header):
        image(self.values if values is None else values, **{"affine": self.affine} | header).to_filename(path)
        return path

    def save_mask(self, path, values=None, **header):
        return self.save(path, self.mask.astype(np.uint8) if values is None else values, **header)


def save_study(folder, subjects=3, volumes=120, **scene):
    """Two sessions of each subject, who has maps and a graph of their own."""
    base, rng, paths = Scene(volumes=volumes, **scene), np.random.default_rng(1), []
    Path(folder).mkdir(parents=True, exist_ok=True)
    cohort = planted_cohort(nib.affines.apply_affine(AFFINE, np.argwhere(base.mask)), 3, rng, 3)
    for subject, system in zip(range(1, subjects + 1), cohort, strict=False):
        for session in (1, 2):
            base.values[base.mask] = 1000 + 20 * system.sample(volumes, 0.7, rng)[1].T
            paths.append(base.save(f"{folder}/sub-0{subject}_ses-{session}.nii.gz"))
    base.save_mask("mask.nii.gz")
    return paths


def matched(truth, estimate):
    """The order and signs that align the estimate's columns with the truth's, and their mean |correlation|."""
    d = truth.shape[1]
    r = np.corrcoef(truth.T, estimate.T)[:d, d:]
    own, order = linear_sum_assignment(-np.abs(r))
    return order, np.sign(r[own, order]), np.abs(r[own, order]).mean()


def aligned_graph(truth_maps, fit):
    order, signs, _ = matched(truth_maps, fit.C)
    return fit.A[np.ix_(order, order)] * np.outer(signs, signs)


def dense_prior(A, pi0, timeline, B=None, Q=None):
    """The mean and covariance of all the states at once."""
    T, d = len(timeline.observed), len(A)
    shift, drive = np.zeros((T, T)), np.zeros((T, d)) if B is None else timeline.inputs @ B.T
    shift[timeline.later, timeline.later - 1] = 1
    drive[timeline.starts] = pi0
    spread = np.linalg.inv(np.eye(T * d) - np.kron(shift, A))
    return spread @ drive.ravel(), spread @ np.kron(np.eye(T), np.eye(d) if Q is None else Q) @ spread.T


def dense_posterior(Y, A, C, R, pi0, timeline, B=None, Q=None):
    """Means (T, d), covariances (T, d, T, d) and log p(Y), by conditioning one joint Gaussian."""
    T, d, seen = len(Y), len(A), timeline.observed
    mean, cov = dense_prior(A, pi0, timeline, B, Q)
    G, y = np.kron(np.eye(T)[seen], C), Y[seen].ravel()
    S = G @ cov @ G.T + np.diag(np.tile(R, seen.sum()))
    gain = cov @ G.T @ np.linalg.inv(S)
    means, covs = mean + gain @ (y - G @ mean), cov - gain @ G @ cov
    return means.reshape(T, d), covs.reshape(T, d, T, d), multivariate_normal(G @ mean, S).logpdf(y)


def numerical_gradient(function, x, step=1e-5):
    """The derivative in each entry of x, along the first axes."""
    steps = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps])
    return slopes.reshape(*x.shape, *slopes.shape[1:])
