"""The page of `contrast`."""

from typing import Any

import numpy as np

from plds_cli.options.commands import ContrastOptions, ReportOptions
from plds_cli.report.gallery import gallery, outlines
from plds_cli.report.graph_section import subject_plots, tested_section
from plds_cli.report.html import render
from plds_cli.report.sketches import dots
from plds_cli.report.study_page import standing_out
from plds_cli.results.contrast import Contrast, clearest
from plds_cli.results.measures import Measures


def _peak_plots(result: Contrast, paired: list[str] | None) -> list[dict[str, Any]]:
    """For each network whose map differs, the subjects' values where it differs most clearly."""
    if result.maps is None or result.peaks is None:
        return []
    rows = clearest(result.maps, len(result.nodes))
    weight, q = (result.map_of(name)[rows, np.arange(len(rows))].tolist() for name in ("weight", "q"))
    return [
        {
            "title": name,
            "weight": weight[k],
            "q": q[k],
            "plot": dots(result.places, result.peaks[:, k], result.levels, paired),
        }
        for k, name in enumerate(result.nodes)
        if q[k] <= result.fdr
    ]


def contrast_page(result: Contrast, fits: Measures, options: ContrastOptions, warnings: list[str]) -> bytes:
    space, columns, networks, shown = fits.voxels.space, result.columns(), [], None
    if result.maps:
        z, q, p_fwe = (result.map_of(name) for name in ("z", "q", "p_fwe"))
        counts = ((values <= result.fdr).sum(axis=0).tolist() for values in (q, p_fwe))
        networks = list(zip(result.nodes, *counts, np.abs(np.nan_to_num(z)).max(axis=0).tolist(), strict=True))
        if (supported := q <= result.fdr).any():
            least = min(float(np.abs(z[supported]).min()), ReportOptions.z_threshold)
            kept = np.where(supported, z, 0)
            shown = gallery(space, result.voxels.index, fits.background, kept, result.nodes, least, signed=True)
    paired = result.subjects if result.within else None
    return render(
        "contrast.html",
        title=result.meaning,
        warnings=warnings,
        result=result,
        found=result.summary(),
        options=options,
        unit=space.unit,
        graph=tested_section(columns, result.nodes, result.fdr, result.artefacts),
        outlines=outlines(space, fits.voxels.index, fits.background, fits.C),
        effects=subject_plots(columns, result.nodes, result.weights, result.places, result.levels, paired),
        networks=networks,
        gallery=shown,
        peaks=_peak_plots(result, paired),
        unusual=standing_out(fits.records),
    )
