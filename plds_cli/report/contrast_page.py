"""The page of `contrast`."""

from typing import Any

import numpy as np

from plds_cli.model.graph.records import LAGGED
from plds_cli.options.commands import ContrastOptions
from plds_cli.report import sketches
from plds_cli.report.graph_section import tested_section
from plds_cli.report.html import render
from plds_cli.results.contrast import Contrast
from plds_cli.results.fit import Fit

MOST_PLOTS = 60


def _effects(result: Contrast) -> list[dict[str, Any]]:
    """For each supported edge, the clearest first, the subjects' own weights against the effect."""
    columns, plots = result.columns(), []
    supported = np.flatnonzero(columns["supported"])
    for k in supported[np.argsort(-np.abs(columns["z"][supported]), kind="stable")][:MOST_PLOTS]:
        ends = (" → " if columns["kind"][k] == LAGGED else " – ").join(
            result.nodes[columns[end][k]] for end in ("source", "target")
        )
        paired = result.subjects if result.within else None
        plot = sketches.dots(result.places, result.weights[:, k], result.levels, paired)
        plots.append({"title": ends, "weight": float(columns["weight"][k]), "q": float(columns["q"][k]), "plot": plot})
    return plots


def contrast_page(result: Contrast, first: Fit, options: ContrastOptions, warnings: list[str]) -> bytes:
    networks = []
    if result.maps:
        z, q, p_fwe = (result.map_of(name) for name in ("z", "q", "p_fwe"))
        counts = ((values <= result.fdr).sum(axis=0).tolist() for values in (q, p_fwe))
        networks = list(zip(result.nodes, *counts, np.abs(np.nan_to_num(z)).max(axis=0).tolist(), strict=True))
    return render(
        "contrast.html",
        title=result.meaning,
        warnings=warnings,
        result=result,
        found=result.summary(),
        options=options,
        unit=first.units[0],
        graph=tested_section(result.columns(), result.nodes, result.fdr),
        effects=_effects(result),
        networks=networks,
    )
