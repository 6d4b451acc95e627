"""The graph of one scan. Start reading here."""

from plds_cli.model.core.autocorrelation import usable_lags
from plds_cli.model.core.records import Array
from plds_cli.model.graph.bias import lagged_bias, pairs_for
from plds_cli.model.graph.controls import Controls, Moments, choose_controls
from plds_cli.model.graph.estimates import Estimate, Estimates
from plds_cli.model.graph.instant import estimate_instant
from plds_cli.model.graph.lagged import estimate_lagged
from plds_cli.model.graph.lags import OWN_LAGS, LagMatrix, TimeCourses
from plds_cli.model.graph.leads import estimate_timing
from plds_cli.model.graph.records import Graph
from plds_cli.model.graph.skew import estimate_skew
from plds_cli.model.graph.testing import tested_graph
from plds_cli.threads import threaded_blas


def estimate_edges(scan: LagMatrix, controls: Controls, bias: Estimate | None = None, errors: bool = True) -> Estimates:
    """Return all that is estimated of each pair of nodes, with standard errors from within the scan.

    The lagged weights lose their `bias`. Without `errors` the costly ones are left out, and are NaN.
    """
    lagged, innovations = estimate_lagged(scan, controls, bias, errors)
    return Estimates(
        lagged,
        estimate_instant(scan, controls, innovations, errors),
        estimate_timing(scan, errors),
        estimate_skew(scan, errors),
    )


def scan_graph(courses: TimeCourses, fdr: float, overlap: Array | None = None, same_data: bool = True) -> Graph:
    """Return the edges of one scan, tested at this false-discovery rate."""
    with threaded_blas(courses.values.size * courses.values.shape[1]):
        scan = LagMatrix.of(courses, usable_lags([courses.timeline], OWN_LAGS))
        controls = choose_controls([Moments.of(scan)])
        bias = lagged_bias(courses, scan, controls.past, pairs_for(scan))
        return tested_graph(estimate_edges(scan, controls, bias), fdr, overlap, same_data)
