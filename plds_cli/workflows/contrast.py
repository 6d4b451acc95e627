"""`plds contrast`."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import UsageError
from plds_cli.inputs import limits
from plds_cli.inputs.discovery.members import warn_of_tasks
from plds_cli.inputs.discovery.participants import Scan
from plds_cli.model.population.connectomes import tangent_coordinates
from plds_cli.model.population.contrast import contrast_graph
from plds_cli.model.population.linear_model import fit_columns
from plds_cli.model.population.shuffles import column_effects
from plds_cli.options.commands import ContrastOptions
from plds_cli.options.config import configured
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.contrast import Contrast, clearest, write_contrast
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import Destination
from plds_cli.results.text import provenance, write_json
from plds_cli.study.contrast.design import StudyDesign, study_design
from plds_cli.study.contrast.own_maps import GroupScans
from plds_cli.study.contrast.scans import read_group

# The chance of a needless warning that the effect goes with the scans' quality, shared among its measures.
QUALITY_LEVEL = 0.05


def _warn_of_quality(design: StudyDesign, group: GroupScans, effect: str) -> None:
    from scipy.special import ndtri

    measures = {
        "head motion": [record.get("mean_displacement") for record in group.measures.records],
        "the share of censored volumes": [
            record["n_censored"] / record["n_volumes"] for record in group.measures.records
        ],
        "the length of the scans": [record["n_volumes"] for record in group.measures.records],
        "the repetition time (TR)": [record["tr"] and round(record["tr"], 3) for record in group.measures.records],
        "the noise from volume to volume": group.connectomes.noise,
    }
    columns = {name: design.averaged(np.array(values, float)[:, None]) for name, values in measures.items()}
    columns = {name: values for name, values in columns.items() if len(np.unique(values[np.isfinite(values)])) > 1}
    for name, values in columns.items():
        # A scan without the measure counts for neither side.
        found = fit_columns(design.model, np.nan_to_num(values, nan=float(np.nanmean(values))))
        if abs(found.z[0]) > -ndtri(QUALITY_LEVEL / 2 / len(columns)):
            log.warn(
                f"{effect} is correlated with {name} (r = {found.r_squared[0] ** 0.5:.2f}), which changes edges by "
                "itself. A difference that only follows it is not a finding: add it to the design, and to --adjust."
            )


def _test(group: GroupScans, options: ContrastOptions) -> Contrast:
    scans = [Scan(record["name"], record["subject"], record["session"]) for record in group.measures.records]
    design, effect, d = study_design(scans, options), str(options.effect), len(group.measures.nodes)
    _warn_of_quality(design, group, effect)
    warn_of_tasks([scan.name for scan in scans])
    rows = group.connectomes.mapped(design.averaged)
    tangent = design.averaged(tangent_coordinates(group.connectomes.correlations, d, log.progress))
    two_levels = len(design.effect.levels) == 2
    found = contrast_graph(design.model, d, rows, tangent, two_levels, options.permutations, options.seed)
    if untested := int(np.isnan(found.edges.p).sum()):
        log.warn(f"{untested} edges were not tested, as too few of the people have them.")
    maps = peaks = None
    if len(group.measures.common):
        own = map(design.averaged, group.own_maps(log.progress))
        maps = column_effects(found.shuffles, own, len(group.measures.common) * d)
        peaks = design.averaged(group.own_values(clearest(maps, d)))
    elif len(group.measures.C) > d:
        log.warn("Only edges were tested, as the fits have no maps of their own on one grid. Run 'plds group' again.")
    return Contrast(
        effect=effect,
        levels=design.effect.levels,
        within=design.model.within,
        nodes=list(group.measures.nodes),
        edges=found.edges,
        maps=maps,
        voxels=MapWriter(group.measures.voxels.space, group.measures.common),
        fdr=options.fdr,
        subjects=design.subjects,
        values=design.effect.values,
        places=design.model.effect @ np.arange(1, design.model.effect.shape[1] + 1),
        weights=rows.edges,
        artefacts=group.measures.artefacts,
        peaks=peaks,
        whole_graph_p=found.whole_graph_p,
        node_effects=found.nodes,
        correlations=found.correlations,
        own_correlations=rows.correlations,
        prediction=found.prediction,
        adjusted_for=[name.strip() for name in options.adjust],
        coding=design.coding,
        residual_dof=design.model.dof,
    )


@takes(ContrastOptions)
def contrast(
    group: str | Path, output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> Contrast:
    """Test one effect on a group: on its whole graph, its nodes, its edges and its maps.

    Parameters
    ----------
    group : path
        A folder made by `group`.
    output : path, optional
        The folder to write. Without one, nothing is written.

    Returns
    -------
    Contrast
        `columns()` are those of its `graph.tsv`, `map_of("z")` is voxels × networks, and `summary()` is its record.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scans = plds.simulate("sim", n_subjects=6, n_sessions=1, dim=3, volumes=100)
    >>> rows = plds.group(scans, "study", dim=3)
    >>> plds.contrast("study", design="sim/participants.tsv", effect="group").summary()["n_subjects"]
    6
    """
    with configured(ContrastOptions, config, options) as (chosen, warnings):
        if not chosen.effect:
            raise UsageError("--effect is needed: the column of --design to test, or session.")
        limits.check_limit("The contrast", chosen.permutations, limits.MAX_PERMUTATIONS, "permutations")
        inputs = [group, chosen.design, config]
        destination = Destination.claim(output, "contrast", chosen.overwrite, inputs) if output else None
        scans = read_group(Path(group))
        result = _test(scans, chosen)
        if destination:
            from plds_cli.report.contrast_page import contrast_page

            with destination.staged() as folder:
                write_contrast(folder, result)
                (folder / names.REPORT).write_bytes(contrast_page(result, scans.measures, chosen, warnings))
                write_json(folder / names.record("contrast"), result.summary() | provenance(chosen, warnings))
        return result
