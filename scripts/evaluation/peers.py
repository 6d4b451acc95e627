"""Run one peer for benchmark.py, in a process of its own.

peers.py CanICA SCANS MASK D FWHM JOBS   or DictLearning: save the maps; for a folder of scans, find time courses too
peers.py nilearn_study FOLDER JOBS       test a study of tables
peers.py NAME DATA.npy D                 print the seconds of a graph or of 30 EM iterations, and any log-likelihood
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

ITERATIONS = 30


def decomposition(name: str, scans: str, mask: str, d: int, fwhm: float, jobs: int) -> None:
    import nilearn.decomposition

    images, kind = sorted(Path(scans).glob("sub-*")) or scans, getattr(nilearn.decomposition, name)
    model = kind(n_components=d, mask=mask, smoothing_fwhm=fwhm or None, random_state=0, n_jobs=jobs).fit(images)
    model.components_img_.to_filename(f"{name}.nii.gz")
    if images != scans:
        model.transform(images)


def nilearn_study(folder: str, jobs: int) -> None:
    """ABIDE's correlation and tangent connectomes, each tested for autism by 4999 shuffles."""
    import pandas as pd
    from nilearn.connectome import ConnectivityMeasure
    from nilearn.mass_univariate import permuted_ols

    people = pd.read_csv(f"{folder}/phenotypes.csv")
    scans = [np.loadtxt(f"{folder}/{name}_rois_ho.1D") for name in people["FILE_ID"]]
    known = pd.get_dummies(people[["SITE_ID", "AGE_AT_SCAN", "SEX", "func_mean_fd"]], drop_first=True).to_numpy(float)
    for kind in ("correlation", "tangent"):
        values = ConnectivityMeasure(kind=kind, vectorize=True, discard_diagonal=True).fit_transform(scans)
        permuted_ols(people[["DX_GROUP"]].to_numpy(float), values, known, n_perm=4999, n_jobs=jobs, random_state=0)


def graphical_lasso(Y: np.ndarray, jobs: int) -> tuple[float, float]:
    from sklearn.covariance import GraphicalLassoCV

    start = time.perf_counter()
    GraphicalLassoCV(n_jobs=jobs).fit((Y - Y.mean(axis=0)) / Y.std(axis=0))
    return time.perf_counter() - start, np.nan


def dynamax(Y: np.ndarray, d: int) -> tuple[float, float]:
    import jax
    from dynamax.linear_gaussian_ssm import LinearGaussianConjugateSSM

    jax.config.update("jax_enable_x64", True)
    model = LinearGaussianConjugateSSM(d, Y.shape[1])  # its prior keeps a full R invertible when p > T
    parameters, properties = model.initialize(jax.random.PRNGKey(0))
    start = time.perf_counter()
    loglik = float(model.fit_em(parameters, properties, jax.numpy.array(Y), num_iters=ITERATIONS, verbose=False)[1][-1])
    return time.perf_counter() - start, loglik


def statsmodels(Y: np.ndarray, d: int) -> tuple[float, float]:
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    start = time.perf_counter()
    model = DynamicFactorMQ(Y, factors=1, factor_multiplicities=d, idiosyncratic_ar1=False, standardize=False)
    found = model.fit_em(maxiter=ITERATIONS, tolerance=0, return_params=True, llf_decrease_action="ignore")
    return time.perf_counter() - start, model.loglike(found)


def pykalman(Y: np.ndarray, d: int) -> tuple[float, float]:
    from pykalman import KalmanFilter

    maps = np.random.default_rng(0).standard_normal((Y.shape[1], d))
    learned = ["transition_matrices", "observation_matrices", "observation_covariance", "initial_state_mean"]
    start = time.perf_counter()
    KalmanFilter(observation_matrices=maps, em_vars=learned).em(Y, n_iter=ITERATIONS)
    return time.perf_counter() - start, np.nan  # its full R is singular when p > T


def varlingam_weights(Y: np.ndarray) -> np.ndarray:
    from lingam import VARLiNGAM

    return VARLiNGAM(lags=1, criterion=None, random_state=0).fit(Y).adjacency_matrices_


def pcmci_links(Y: np.ndarray) -> dict[str, np.ndarray]:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    return PCMCI(DataFrame(Y), ParCorr()).run_pcmciplus(tau_max=1, pc_alpha=0.01)


def _timed(method: Callable[[np.ndarray], object], Y: np.ndarray) -> tuple[float, float]:
    method(Y[:50, :2])  # for its imports
    start = time.perf_counter()
    method(Y)
    return time.perf_counter() - start, np.nan


def varlingam(Y: np.ndarray, _: int) -> tuple[float, float]:
    return _timed(varlingam_weights, Y)


def pcmci(Y: np.ndarray, _: int) -> tuple[float, float]:
    return _timed(pcmci_links, Y)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *arguments = sys.argv[1:]
    if name in ("CanICA", "DictLearning"):
        decomposition(name, arguments[0], arguments[1], int(arguments[2]), float(arguments[3]), int(arguments[4]))
    elif name == "nilearn_study":
        nilearn_study(arguments[0], int(arguments[1]))
    else:
        peer = {each.__name__: each for each in (dynamax, statsmodels, pykalman, varlingam, pcmci, graphical_lasso)}[
            name
        ]
        print(*peer(np.load(arguments[0]), int(arguments[1])))
