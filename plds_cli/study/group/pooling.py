"""Pool a group's measured scans, one at a time, into what is said of the population."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.model.comparison.retest import has_retest, icc
from plds_cli.model.core.records import Array
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.overlap import map_overlap
from plds_cli.model.graph.records import INSTANT, LAGGED, correlation_columns, edge_counts, edge_indices
from plds_cli.model.graph.silence import silences
from plds_cli.model.graph.testing import tested_correlations
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.model.population.means import mean_over_gaps
from plds_cli.model.population.responses import ScanResponses, StudyResponses
from plds_cli.options.commands import GroupOptions
from plds_cli.options.groups import DENSE, SPARSE
from plds_cli.results import names
from plds_cli.results.disk_list import DiskList
from plds_cli.results.fit import named_edges
from plds_cli.results.fit_folder import component_columns, response_columns
from plds_cli.results.group import Group
from plds_cli.results.group_folder import write_transitions
from plds_cli.results.measures import Measures, Outside, RowFile
from plds_cli.results.study import Outcome
from plds_cli.results.text import Columns, plain, provenance, to_json
from plds_cli.study.group.measuring import MeasuredScan
from plds_cli.study.group.networks import PooledNetworks, placed
from plds_cli.study.group.reading import Scans
from plds_cli.study.group.sharing import SharedMaps
from plds_cli.study.jobs import announce
from plds_cli.study.workers import Parallel, Workers
from plds_cli.threads import map_ahead

FEW_SUBJECTS = 5


class _Sums:
    """What is kept of the scans so far, on the group's elements and nodes. The large parts go into `folder`."""

    def __init__(self, shared: SharedMaps, subjects: list[str], scans: Scans, folder: Path, light: bool) -> None:
        self.shared, self.light = shared, light
        self.run_lengths = np.concatenate([scan.timeline.lengths for scan in scans.kept])
        self.rows, self.records, self.courses = list[Outcome](), list[dict[str, Any]](), DiskList[TimeCourses]()
        self.scales, self.outside, self.A = list[Array](), list[Outside](), DiskList[Array]()
        self.networks, self.common = PooledNetworks(shared, subjects, scans.halves()), shared.voxels.index
        self.background: Array | None = None
        self.subjects, self.responses = subjects, list[ScanResponses]()
        self._moments = RowFile(folder, names.MOMENTS, len(subjects), np.float16)
        self._own_maps = RowFile(folder, names.OWN_MAPS, len(subjects), np.float32)
        self._map_bias = RowFile(folder, names.MAP_BIAS, len(subjects), np.float16)
        self._courses = RowFile(folder, names.COURSES, int(self.run_lengths.sum()), np.float16)

    def add(self, scan: MeasuredScan) -> None:
        d, columns, networks = len(self.shared.names), scan.columns, scan.networks
        sd = np.sqrt(scan.moments[0].diagonal())
        self.rows.append(scan.row)
        self.records.append(scan.record)
        self.courses.append(scan.courses.placed(columns, d))
        self.background = scan.background if self.background is None else self.background
        # The moments are kept as correlations, for which half precision is enough.
        self._moments.append(placed(scan.moments / np.outer(sd, sd), (2, d, d), slice(None), columns, columns))
        values = placed(scan.courses.values / sd, (len(scan.courses.values), d), slice(None), columns)
        self._courses.extend(np.where(scan.courses.timeline.observed[:, None], values, np.nan))
        self.scales.append(placed(sd, (d,), columns))
        self.responses += [scan.responses] if scan.responses else []
        self.outside += [scan.outside] if scan.outside else []
        if scan.A is not None:
            self.A.append(placed(scan.A, (d, d), columns, columns))
        self.common = np.intersect1d(self.common, scan.index[:0] if networks.own_maps is None else scan.index, True)
        if (own_maps := self.networks.add(scan)) is not None and self.light:  # otherwise they are in the scan's own fit
            self._own_maps.append(own_maps)
        if scan.map_bias is not None:
            rows = np.searchsorted(self.shared.voxels.index, scan.index)
            self._map_bias.append(placed(scan.map_bias, self.shared.C.shape, rows, columns))

    def measures(self, options: GroupOptions) -> Measures:
        shared, components = self.shared, self.networks.components()
        return Measures(
            nodes=tuple(shared.names),
            frame=shared.frame,
            light=self.light,
            voxels=shared.voxels,
            C=shared.C,
            artefacts=components.artefacts,
            common=self.common,
            records=plain(self.records),
            background=self.background,
            atlas_labels=shared.nodes.labels if shared.nodes else (),
            scales=np.array(self.scales),
            outside=self.outside,
            A=mean_over_gaps(self.A) if len(self.A) else None,
            components=components,
            prior=self.networks.prior(),
            options=to_json(asdict(options)),
            jackknifed=True,
            simulated=True,
            has_map_bias=self._map_bias.path.exists(),
            sparse=shared.sparse,
            run_lengths=self.run_lengths,
            responses=StudyResponses.of(self.responses, self.subjects) if self.responses else None,
        )


def _subjects(scans: Scans) -> list[str]:
    """Return each scan's subject, and say if they are unknown or few."""
    jobs = [scan.job for scan in scans.kept]
    if unknown := [job.name for job in jobs if not job.member.subject]:
        log.info(
            f"{len(unknown)} scan(s), such as {unknown[0]}, name no subject, so each counts as one. See --subjects."
        )
    subjects = [job.person for job in jobs]
    if (people := len(set(subjects))) < FEW_SUBJECTS:
        log.warn(
            f"The group has {people} subject(s), so its graph and z-maps can show little of a population."
            + " Its edges are not tested, and its z-maps are of this one person." * (people == 1)
        )
    return subjects


def _median_icc(edges: dict[str, Array]) -> dict[str, float | None]:
    values = {kind: edges["icc"][edges["kind"] == kind] for kind in (LAGGED, INSTANT) if "icc" in edges}
    return {kind: np.nanmedian(each) if np.isfinite(each).any() else None for kind, each in values.items()}


def pool(
    scans: Scans,
    shared: SharedMaps,
    measured: Iterable[MeasuredScan],
    options: GroupOptions,
    folder: Path,
    warnings: list[str],
    workers: Workers,
) -> Group:
    """Return the group, with people as the random effect."""
    subjects, d, trace = _subjects(scans), len(shared.names), shared.trace
    sums, estimates = (
        _Sums(shared, subjects, scans, folder, options.light),
        PooledEstimates(subjects, DiskList),
    )
    for scan in measured:
        sums.add(scan)
        announce(scan.row, len(sums.rows), len(subjects))
    if lacking := sum(row["dim"] < d for row in sums.rows):
        log.info(f"{lacking} scan(s) lack some node, whose edges are tested among the others.")

    def on_workers(function: Callable[[Any], Any], batches: Iterable[list[TimeCourses]]) -> Iterator[Any]:
        for result in workers.map(function, batches):
            if isinstance(result, PldsError):
                raise PldsError(f"The estimate of the scans' edges failed. {result}")
            yield result

    measures = sums.measures(options)
    mapper = on_workers if isinstance(workers, Parallel) else map_ahead
    connectomes = connectomes_of(sums.courses, log.progress, estimates, mapper)
    same_data = not shared.nodes or shared.nodes.come_from(scan.job.member.scan for scan in scans.kept)
    graph = estimates.graph(options.fdr, map_overlap(shared.C), same_data)
    correlations, pairs = tested_correlations(estimates.correlation()), edge_indices(d, symmetric=True)
    edges = graph.columns()
    plain_edges = correlation_columns(
        d, {name: values[pairs] for name, values in vars(correlations).items()}, options.fdr
    )
    if has_retest(subjects):
        edges["icc"], plain_edges["icc"] = icc(connectomes.edges, subjects), icc(connectomes.correlations, subjects)
    tables: dict[str, Columns] = {
        name: named_edges(columns, shared.names, measures.artefacts)
        for name, columns in ((names.GRAPH, edges), (names.CORRELATIONS, plain_edges))
    }
    assert measures.components
    tables[names.COMPONENTS] = component_columns(
        shared.names, sums.networks.variances, measures.components, measures.atlas_labels
    )
    if responses := measures.responses:
        tables[names.RESPONSES] = response_columns(
            shared.names, responses.inputs, responses.tests(subjects), options.fdr
        )
    info = {
        "dim": d,
        "n_scans": len(subjects),
        "n_voxels": len(shared.C),
        "lambda_a": trace and trace.penalties.lambda_a,
        "smoothness": trace and trace.penalties.smoothness,
        "stop_reason": trace and trace.stop_reason,
        "objective": trace and trace.objective,
        "n_subjects": len(set(subjects)),
        **edge_counts(graph),
        "no_edges": silences(graph),
        "overlap_tested": graph.allows_for_overlap,
        "median_icc": _median_icc(edges),
        "maps": SPARSE if shared.sparse else None if shared.nodes else DENSE,
        "blur_fwhm": shared.blur,
        "dim_reason": shared.scree and shared.scree.reason,
    }
    group = Group(
        measures,
        plain(info | provenance(options, warnings)),
        tables,
        sums.networks.zmaps(correlations),
        connectomes,
        folder,
    )
    group.extend(sums.rows + scans.failed)
    if not options.light:
        write_transitions(folder, group, np.array(list(sums.A)))
    return group
