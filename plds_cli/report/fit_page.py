"""The report of one fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from plds_cli.inputs.spaces import Cifti, Grid, element_names
from plds_cli.model.core.dynamics import modes
from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import Link
from plds_cli.options.commands import ReportOptions
from plds_cli.report import brain, charts, sketches
from plds_cli.report.graph_section import tested_section, untested_section
from plds_cli.report.html import render
from plds_cli.report.methods import methods
from plds_cli.results.fit import Fit
from plds_cli.results.fit_folder import Page
from plds_cli.results.melodic import power_spectra

TOP_REGIONS = 8


@dataclass
class _Network:
    name: str
    share: float
    size: int  # elements over the threshold
    top: float  # the largest |z|
    course: str
    spectrum: str
    peak: str = ""
    cuts: list[brain.Cut] = field(default_factory=list)
    bars: list[tuple[str, float]] = field(default_factory=list)
    profile: str = ""


def _vertex(fit: Fit, row: int) -> str:
    if not isinstance(fit.space, Cifti):
        return f"vertex {fit.index[row]}"
    axis, element = fit.space.axis, fit.index[row]
    place = f"vertex {axis.vertex[element]}" if axis.vertex[element] >= 0 else f"voxel {axis.voxel[element].tolist()}"
    return f"{axis.name[element].removeprefix('CIFTI_STRUCTURE_').replace('_', ' ').lower()}, {place}"


def _on_grid(
    fit: Fit, grid: Grid, networks: list[_Network], labels: Array, threshold: float, links: list[Link]
) -> dict[str, Any]:
    anatomy, peaks = brain.Anatomy(grid, fit.index, fit.background), []
    for network, z in zip(networks, fit.zmaps.T, strict=True):
        voxel = anatomy.peak(z)
        peaks.append(apply_affine(grid.affine, voxel))
        network.peak = f"({', '.join(str(round(x)) for x in peaks[-1])}) mm"
        network.cuts = anatomy.through(voxel, brain.z_colours(z, threshold))
    low, high = np.percentile(fit.R, [1, 99])
    return {
        "in_mni": grid.in_mni,
        "montage": anatomy.montage(brain.label_colours(labels)),
        "cloud": anatomy.cloud(labels),
        "glass": brain.glass_brain(links, np.array(peaks)) if grid.in_mni and links else None,
        "noise": anatomy.montage(brain.scale_colours(fit.R, low, high)),
        "noise_range": (low, high),
    }


def _in_a_row(fit: Fit, networks: list[_Network], labels: Array) -> dict[str, Any]:
    """Regions and vertices have no geometry in a fit, so they are drawn in the order of the file."""
    elements = element_names(fit.space, fit.index)
    for network, z in zip(networks, fit.zmaps.T, strict=True):
        network.peak = elements[z.argmax()] if elements else _vertex(fit, int(z.argmax()))
        if elements:
            network.bars = [(elements[i], float(z[i])) for i in np.argsort(-np.abs(z))[:TOP_REGIONS]]
        else:
            network.profile = sketches.polyline(z)
    return {"strip": sketches.stretches(labels[:: 1 + len(labels) // 2000]), "noise_line": sketches.polyline(fit.R)}


def _diagnostics(fit: Fit) -> list[tuple[str, Any]]:
    figures = [("Scree and profile likelihood", charts.scree_chart([fit.scree]))] if fit.scree else []
    figures += [("Penalty sweep", charts.sweep_chart(fit.sweep))] if fit.sweep else []
    figures += [(f"Search for {name}", charts.search_chart(search, name)) for name, search in fit.searches.items()]
    return [*figures, ("Convergence", charts.convergence_chart(fit.warm_up, fit.objective, fit.stop_reason))]


def fit_page(
    fit: Fit, threshold: float = ReportOptions.z_threshold, matches: list[dict[str, Any]] | None = None
) -> Page:
    z, step, timeline = fit.zmaps, fit.tr or 1.0, fit.timeline
    labels = np.where(z.max(axis=1) >= threshold, z.argmax(axis=1) + 1, 0)
    spectra = power_spectra(fit.states)
    spectra = np.stack([part.mean(axis=0) for part in np.array_split(spectra, min(len(spectra), 120))])
    networks = [
        _Network(
            name,
            fit.info["variance_by_network"][k],
            int((np.abs(z[:, k]) >= threshold).sum()),
            float(np.abs(z[:, k]).max()),
            sketches.polyline(fit.states[:, k]),
            sketches.polyline(spectra[:, k]),
        )
        for k, name in enumerate(fit.node_names)
    ]
    space = fit.space
    graph = (
        tested_section(fit.graph.columns(), fit.node_names, fit.fdr)
        if fit.graph
        else untested_section(fit.A, fit.node_names)
    )
    pictures = (
        _on_grid(fit, space, networks, labels, threshold, graph.links)
        if isinstance(space, Grid)
        else _in_a_row(fit, networks, labels)
    )
    constants, frequencies = modes(fit.A)
    html = render(
        "fit.html",
        title=fit.info["name"],
        warnings=fit.info["warnings"],
        fit=fit,
        info=fit.info,
        unit=fit.units[0],
        threshold=threshold,
        networks=networks,
        matches=[list(match.values()) for match in matches or []],
        graph=graph,
        diagnostics=_diagnostics(fit),
        censored=[stretch for stretch in sketches.stretches(timeline.observed.astype(int)) if not stretch[2]],
        run_edges=(1000 * timeline.starts[1:] / len(fit.states)).round(1).tolist(),
        step=step,
        modes=list(zip((constants * step).tolist(), (frequencies / step).tolist(), strict=True)),
        methods=methods(fit),
        **pictures,
    )
    return Page(html, labels, matches or [])
