"""`PLDS`: `fit` and `group` as a scikit-learn estimator, which stands where nilearn's `CanICA` does."""

import os
from typing import Any, Self

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from plds_cli.errors import PldsError, UsageError
from plds_cli.model.core.records import Array
from plds_cli.options.commands import FitOptions
from plds_cli.options.config import configured
from plds_cli.results.fit import Fit
from plds_cli.results.group import Group
from plds_cli.results.study import FAILED
from plds_cli.steps.nodes import series_under
from plds_cli.steps.read import as_list, clean, read
from plds_cli.workflows.fit import fit
from plds_cli.workflows.group import group

# nilearn's names for the options that it has too.
OPTIONS = {"n_components": "dim", "smoothing_fwhm": "fwhm", "t_r": "tr"}


class PLDS(TransformerMixin, BaseEstimator):
    """Brain networks and the directed graph between them, from one scan or from a list of people.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks.
    mask : path or image, optional
        The voxels to use. Without one, a brain mask is computed from the scans.
    smoothing_fwhm, t_r, high_pass, detrend, standardize
        The cleaning, as in nilearn: mm, seconds, Hz and two switches.
    nodes, maps, outliers, lambda_a, smoothness, rotation, max_iter, tol, fdr
        As the options of `plds.fit`.
    n_jobs : int
        The scans to work on at once.

    Attributes
    ----------
    components_ : array of networks × voxels
    components_img_, mask_img_ : image
        For tables of regions, a DataFrame.
    A_ : array of networks × networks
        `A_[i, j]` is the effect of network j on network i a volume later. For several people it is their mean. It is
        not tested: take edges from `graph_`.
    graph_ : DataFrame
        The rows of `graph.tsv`.
    result_ : Fit or Group

    Examples
    --------
    >>> import plds_cli as plds
    >>> scans = plds.simulate("sim", n_subjects=2, n_sessions=1, dim=3, volumes=100)
    >>> [series.shape for series in plds.PLDS(3).fit(scans).transform(scans)]
    [(100, 3), (100, 3)]
    """

    def __init__(
        self,
        n_components: int | str = FitOptions.dim,
        mask: Any = None,
        *,
        smoothing_fwhm: float | None = None,
        t_r: float | None = None,
        high_pass: float | None = None,
        detrend: bool = FitOptions.detrend,
        standardize: bool = FitOptions.standardize,
        nodes: Any = None,
        maps: str = FitOptions.maps,
        outliers: str = FitOptions.outliers,
        lambda_a: float | str = FitOptions.lambda_a,
        smoothness: float | str = FitOptions.smoothness,
        rotation: str = FitOptions.rotation,
        max_iter: int = FitOptions.max_iter,
        tol: float = FitOptions.tol,
        fdr: float = FitOptions.fdr,
        n_jobs: int = 1,
    ) -> None:
        self.n_components, self.mask, self.nodes, self.n_jobs = n_components, mask, nodes, n_jobs
        self.smoothing_fwhm, self.t_r, self.high_pass = smoothing_fwhm, t_r, high_pass
        self.detrend, self.standardize, self.outliers = detrend, standardize, outliers
        self.lambda_a, self.smoothness, self.rotation = lambda_a, smoothness, rotation
        self.maps, self.max_iter, self.tol, self.fdr = maps, max_iter, tol, fdr

    def _options(self) -> dict[str, Any]:
        return {OPTIONS.get(name, name): value for name, value in self.get_params(False).items() if name != "n_jobs"}

    def fit(self, imgs: Any, y: Any = None, confounds: Any = None) -> Self:
        """Fit one scan, or maps that a list of people share. `y` is not used, and nothing is written."""
        scans, confounds = _paired(imgs, confounds)
        options: dict[str, Any] = self._options() | {"confounds": [each for each in confounds if each is not None]}
        result: Fit | Group
        if len(scans) == 1:
            result = fit(scans, **options)
        else:
            result = group(scans, jobs=self.n_jobs if self.n_jobs != -1 else os.cpu_count(), **options)
            if failed := [row for row in result if row["status"] == FAILED]:
                raise PldsError(f"{failed[0]['name']} could not be fitted: {failed[0]['reason']}")
        self.result_, self.components_, self.A_, self.graph_ = result, result.C.T, result.A, result.graph_table()
        self.components_img_, self.mask_img_ = result.maps_img(), result.img("mask")
        return self

    def transform(self, imgs: Any, confounds: Any = None) -> list[Array]:
        """Return each scan's time courses, as volumes × networks. A censored volume, or a missing node, is 0."""
        check_is_fitted(self)
        is_image = hasattr(self.mask_img_, "to_file_map")
        options = self._options() | {"nodes": None, "mask": self.mask_img_ if is_image else None}
        series = []
        for scan, regressors in zip(*_paired(imgs, confounds), strict=True):
            with configured(FitOptions, None, options | {"confounds": regressors}) as (chosen, _):
                series.append(series_under(self.result_, clean(read([scan], chosen), chosen)))
        return series

    def fit_transform(self, X: Any, y: Any = None, confounds: Any = None) -> list[Array]:
        return self.fit(X, y, confounds).transform(X, confounds)


def _paired(imgs: Any, confounds: Any) -> tuple[list[Any], list[Any]]:
    """Return the scans, and the confounds of each."""
    scans = as_list(imgs)
    listed = (
        [confounds] * len(scans)
        if confounds is None or (isinstance(confounds, str) and confounds == "auto")
        else as_list(confounds)
    )
    if len(listed) != len(scans) or not scans:
        raise UsageError(
            f"Give at least one scan, and confounds for each or for none: got {len(scans)} and {len(listed)}."
        )
    return scans, listed
