"""The page of `contrast`."""

import numpy as np

from plds_cli.options.commands import ContrastOptions, ReportOptions
from plds_cli.report.gallery import gallery, outlines
from plds_cli.report.graph_section import subject_plots, tested_section
from plds_cli.report.html import render
from plds_cli.report.study_page import standing_out
from plds_cli.results.contrast import Contrast
from plds_cli.results.members import GroupFits


def contrast_page(result: Contrast, fits: GroupFits, options: ContrastOptions, warnings: list[str]) -> bytes:
    first, columns, networks, shown = fits.first, result.columns(), [], None
    if result.maps:
        z, q, p_fwe = (result.map_of(name) for name in ("z", "q", "p_fwe"))
        counts = ((values <= result.fdr).sum(axis=0).tolist() for values in (q, p_fwe))
        networks = list(zip(result.nodes, *counts, np.abs(np.nan_to_num(z)).max(axis=0).tolist(), strict=True))
        if (supported := q <= result.fdr).any():
            least = min(float(np.abs(z[supported]).min()), ReportOptions.z_threshold)
            kept = np.where(supported, z, 0)
            shown = gallery(first.space, result.voxels.index, first.background, kept, result.nodes, least, signed=True)
    paired = result.subjects if result.within else None
    return render(
        "contrast.html",
        title=result.meaning,
        warnings=warnings,
        result=result,
        found=result.summary(),
        options=options,
        unit=first.units[0],
        graph=tested_section(columns, result.nodes, result.fdr, result.artefacts),
        outlines=outlines(first.space, first.index, first.background, first.C),
        effects=subject_plots(columns, result.nodes, result.weights, result.places, result.levels, paired),
        networks=networks,
        gallery=shown,
        unusual=standing_out(fits.records),
    )
