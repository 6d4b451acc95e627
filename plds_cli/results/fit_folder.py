"""The files of a fit folder."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.inputs.spaces import Regions
from plds_cli.model.core.records import Array
from plds_cli.model.networks.labels import Components
from plds_cli.model.networks.zmaps import thresholded
from plds_cli.results import names
from plds_cli.results.fit import Fit, named_edges
from plds_cli.results.maps import MapWriter
from plds_cli.results.model_file import write_model
from plds_cli.results.parcels import parcels, write_parcels
from plds_cli.results.staging import replacing_inside
from plds_cli.results.text import SHORT, write_columns, write_json, write_matrix, write_records, write_rows
from plds_cli.threads import together


@dataclass(frozen=True)
class Page:
    html: bytes
    labels: Array | None  # (p,) the parcellation that it shows
    matches: list[dict[str, Any]]


def write_graph(path: Path, A: Array, series: list[str] | None = None) -> None:
    labels = series or names.networks(len(A))
    write_matrix(path, A, "target", labels, labels)


def write_edges(
    folder: Path, columns: dict[str, Array], labels: Sequence[str], artefacts: Array, name: str = names.GRAPH
) -> None:
    write_columns(folder / name, named_edges(columns, labels, artefacts), SHORT)


def component_columns(
    nodes: Sequence[str], variances: Any, components: Components, atlas_labels: tuple[int, ...]
) -> dict[str, Any]:
    """Return the columns of `components.tsv`. Newer ones come last, as scripts may count on the others' places."""
    measures = dict(components.measures)
    columns = {"name": list(nodes), "variance": variances, "reliability": components.reliability}
    newer: dict[str, Any] = {"white_matter": measures.pop("white_matter")} if "white_matter" in measures else {}
    if components.resembles:
        newer |= {"resembles": [name or None for name in components.resembles], "resemblance": components.resemblance}
    columns |= {"label": components.labels, "reason": components.reasons} | measures
    return columns | ({"atlas_label": atlas_labels} if atlas_labels else {}) | newer | _places(components)


def _places(components: Components) -> dict[str, Any]:
    """Return the columns on where each network lies, how long it lasts, and how noise would compare."""
    d = len(components.labels)
    blank, peaks = np.full(d, np.nan), np.full((d, 3), np.nan) if components.peaks is None else components.peaks
    return {
        "side": list(components.sides) or [None] * d,
        "area": [area or None for area in components.areas] or [None] * d,
        **dict(zip(("peak_x", "peak_y", "peak_z"), peaks.T.round(1) + 0.0, strict=True)),
        "timescale": blank if components.timescales is None else components.timescales,
        "noise_reliability": blank if components.chance is None else np.full(d, components.chance),
        "neighbour_r": blank if components.neighbour_r is None else components.neighbour_r,
    }


def response_columns(
    nodes: Sequence[str], inputs: Sequence[str], by_field: dict[str, Any], fdr: float
) -> dict[str, Any]:
    """Return the columns of `responses.tsv`, which has a row for each node and input."""
    rows = {"name": [name for name in nodes for _ in inputs], "input": list(inputs) * len(nodes)}
    tests = {name: values.ravel() for name, values in by_field.items() if name != "inputs"}
    return rows | tests | {"supported": (tests["q"] <= fdr).astype(int)}


def fit_responses(fit: Fit) -> dict[str, Any]:
    assert fit.responses
    inputs = fit.responses.inputs or list(fit.info["input_mean"])
    return response_columns(fit.node_names, inputs, vars(fit.responses), fit.fdr)


def write_networks(
    folder: Path,
    writer: MapWriter,
    C: Array,
    zmaps: Array,
    labels: Sequence[str],
    fdr: float,
    *beside: Callable[[], Any],
) -> None:
    """`beside` are other writers, which share the threads."""
    together(
        *beside,
        lambda: writer.maps(folder / names.THRESHOLDED, thresholded(zmaps, fdr), labels, intent="z score"),
        lambda: writer.maps(folder / names.ZMAPS, zmaps, labels, intent="z score"),
        lambda: writer.maps(folder / names.MAPS, C, labels),
    )
    if not isinstance(writer.space, Regions):
        writer.maps(folder / names.MASK, np.ones(len(C)), [names.MASK], np.uint8)


def write_fit(folder: Path, fit: Fit) -> None:
    writer, labels = MapWriter(fit.space, fit.index), fit.node_names
    write_networks(folder, writer, fit.C, fit.zmaps, labels, fit.fdr, lambda: write_model(folder / names.MODEL, fit))
    for name, maps in ((names.OWN_MAPS, fit.own_maps), (names.PERSONAL_MAPS, fit.personal_maps)):
        if maps is not None:
            writer.maps(folder / name, maps, labels)
    writer.maps(folder / names.NOISE, fit.R, [names.NOISE])
    writer.maps(folder / names.MEAN, fit.mean, [names.MEAN])
    write_parcels(folder, writer, parcels(fit.C, fit.zmaps, fit.components, fit.sparse), labels)
    if fit.counts:
        lengths, first = fit.timeline.lengths, fit.info["options"]["drop_first"]
        places = {
            "trial": np.repeat(range(len(lengths)), lengths),
            "bin": first + np.concatenate(list(map(np.arange, lengths))),
        }
        write_columns(folder / names.TIMECOURSES, dict(zip(labels, fit.states.T, strict=True)) | places, SHORT)
    else:
        write_rows(folder / names.TIMECOURSES, labels, fit.states, SHORT)
    if fit.rates is not None:
        np.save(folder / names.RATES, fit.rates)
    write_graph(folder / names.CONNECTIVITY, fit.A, labels)
    if fit.graph and fit.components:
        write_edges(folder, fit.graph.columns(), labels, fit.components.artefacts)
        write_columns(
            folder / names.COMPONENTS,
            component_columns(labels, fit.info["variance_by_network"], fit.components, fit.atlas_labels),
        )
    if fit.responses:
        write_columns(folder / names.RESPONSES, fit_responses(fit))
    if fit.B.size:
        write_matrix(folder / names.INPUT_WEIGHTS, fit.B, "target", labels, list(fit.info["input_mean"]))
    if fit.sweep:
        write_columns(folder / names.SWEEP, asdict(fit.sweep))
    write_json(folder / names.record("fit"), fit.info)


def write_report(folder: Path, fit: object, page: Page) -> None:
    """The page, and beside it the labels of its winner-takes-all picture and its table of atlas matches."""
    with replacing_inside(folder) as stage:
        if isinstance(fit, Fit) and page.labels is not None:
            MapWriter(fit.space, fit.index).maps(stage / names.LABELS, page.labels, [names.LABELS], np.int16, "label")
        if page.matches:
            write_records(stage / names.ATLAS_MATCH, page.matches)
        (stage / names.REPORT).write_bytes(page.html)
