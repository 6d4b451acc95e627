"""Responses to a task over people, who are the random effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import q_values
from plds_cli.model.population.means import SubjectMeans, mean_over_gaps


@dataclass(frozen=True)
class ScanResponses:
    """One scan's estimates, with NaN for an input or a node that it lacks."""

    inputs: tuple[str, ...]  # with the differences last
    heights: Array  # (d, inputs)
    sizes: Array  # (inputs,) the range of each input, by which its slope became a height
    curves: Array  # (d, inputs but the differences, seconds)


def _band(means: SubjectMeans) -> Array:
    """Return half the width of the 95% interval."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(means.dof, 0.975) * means.error)


@dataclass(frozen=True)
class StudyResponses:
    inputs: tuple[str, ...]
    heights: Array  # (scans, d, inputs)
    curves: Array  # the mean over people
    bands: Array  # and half its 95% interval

    @classmethod
    def of(cls, scans: Sequence[ScanResponses], subjects: Sequence[str]) -> "StudyResponses":
        """All heights are put on one scale, as an input's range follows how many trials a person had."""
        sizes = np.array([scan.sizes for scan in scans])
        sizes[[np.isnan(scan.heights).all(axis=0) for scan in scans]] = np.nan
        heights = np.array([scan.heights for scan in scans]) * (mean_over_gaps(sizes) / sizes)[:, None]
        curves = SubjectMeans.of(subjects, (scan.curves for scan in scans))
        return cls(scans[0].inputs, heights, curves.mean, _band(curves))

    def tests(self, subjects: Sequence[str]) -> dict[str, Array]:
        """Return the t-test over people of each node's response to each input, flat."""
        from scipy.special import ndtr

        means = SubjectMeans.of(subjects, self.heights.reshape(len(self.heights), -1))
        weight, band, p = means.mean, _band(means), 2 * ndtr(-np.abs(means.z))
        return {"weight": weight, "low": weight - band, "high": weight + band, "z": means.z, "p": p, "q": q_values(p)}
