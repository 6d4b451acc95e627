"""`plds contrast`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs import limits
from plds_cli.inputs.discovery.members import warn_of_tasks
from plds_cli.inputs.discovery.participants import Scan
from plds_cli.model.core.records import Array
from plds_cli.model.population.caveats import CENSORING, LENGTH, NOISE, TR, Association, associations, smallest_p
from plds_cli.model.population.contrast import contrast_graph
from plds_cli.model.population.prediction import choose_folds, predict_effect
from plds_cli.model.population.shuffles import SignFlips, column_effects
from plds_cli.options.commands import ContrastOptions
from plds_cli.options.config import configured
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.contrast import Contrast, ResponseEffects, clearest, write_contrast
from plds_cli.results.group import Group
from plds_cli.results.group_folder import connectomes, load_group
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import Destination
from plds_cli.results.text import provenance, write_json
from plds_cli.study.contrast.design import StudyDesign, study_design
from plds_cli.study.contrast.own_maps import map_blocks_of, values_at
from plds_cli.study.contrast.responses import study_responses
from plds_cli.threads import beside


def _nuisances(design: StudyDesign, group: Group, noise: Array, effect: str) -> dict[str, Association]:
    """Return each quality of the scans that goes with the effect, after warning of it."""
    records = group.measures.records
    measures = {
        "head motion": [record.get("mean_displacement") for record in records],
        CENSORING: [record["n_censored"] / record["n_volumes"] for record in records],
        LENGTH: [record["n_volumes"] for record in records],
        TR: [record["tr"] and round(record["tr"], 3) for record in records],
        NOISE: noise,
    }
    columns = {name: design.averaged(np.array(values, float)[:, None]) for name, values in measures.items()}
    related = associations(design.model, columns)
    for name, association in related.items():
        log.warn(
            f"{effect} is correlated with {name} (r = {association.r:.2f}), which changes edges by itself. "
            "A difference that only follows it is not a finding: add it to the design, and to --adjust."
        )
    return related


def _without(group: Group, excluded: tuple[str, ...]) -> Group:
    """Return the group as it would be without these nodes. The others' edges are still those that allow for them."""
    measures, named = group.measures, {name.strip() for name in excluded}
    if unknown := sorted(named - {*measures.nodes, "artefacts", "artifacts"}):
        raise PldsError(
            f"--exclude names {unknown[0]}, which is no node. They are {', '.join(measures.nodes[:3])}, ..."
        )
    kept = ~np.isin(measures.nodes, list(named)) & ~(measures.artefacts & bool(named & {"artefacts", "artifacts"}))
    if not kept.any():
        raise PldsError("--exclude leaves no node to test. Name fewer.")
    places = np.flatnonzero(kept).tolist()
    fewer = replace(
        measures,
        nodes=tuple(measures.nodes[k] for k in places),
        C=measures.C[:, kept],
        artefacts=measures.artefacts[kept],
        components=measures.components and measures.components.of_nodes(places),
    )
    return replace(group, measures=fewer, connectomes=connectomes(group).of_nodes(kept))


def _test(whole: Group, group: Group, options: ContrastOptions) -> Contrast:
    scans = [
        Scan(record["name"], record["subject"], record["session"], (record.get("scans") or [""])[0])
        for record in group.measures.records
    ]
    design, effect, d = study_design(scans, options), str(options.effect), len(group.measures.nodes)
    if group.measures.light and not group.measures.jackknifed:
        log.warn(
            f"{group.folder} was made by plds 0.3 with --light, so its values keep a bias that follows a scan's "
            "length. Where the effect goes with length, trust no difference before you have run 'plds group' again."
        )
    measured = connectomes(group)
    nuisances = _nuisances(design, group, measured.noise, effect)
    warn_of_tasks([scan.name for scan in scans])
    unequal, two_levels = bool({LENGTH, CENSORING} & set(nuisances)), len(design.effect.levels) == 2
    with beside(partial(choose_folds, design.model, options.seed)) as folds:  # most of which is an import
        tests = contrast_graph(design.model, d, measured, options.permutations, options.seed, unequal, design.averaged)
    if untested := int(np.isnan(tests.edges.p).sum()):
        log.warn(f"{untested} edges were not tested, as too few of the people have them.")
    maps = peaks = responses = None
    columns = [whole.node_names.index(name) for name in group.node_names]
    if len(group.measures.common):
        unbiased = unequal and whole.measures.has_map_bias
        if unequal and not whole.measures.simulated:
            log.warn("The maps of this group keep a bias that follows a scan's length. Run 'plds group' again.")
        own_maps = map(design.averaged, map_blocks_of(whole, columns, unbiased, log.progress))
        maps = column_effects(tests.shuffles, own_maps, len(group.measures.common) * d)
        peaks = design.averaged(values_at(whole, columns, clearest(maps, d), unbiased))
    elif len(group.measures.C) > d:
        log.warn("Only edges were tested, as the fits have no maps of their own on one grid. Run 'plds group' again.")
    if task := study_responses(whole):
        heights = design.averaged(task.heights[:, columns].reshape(len(scans), -1))
        flips = SignFlips(design.model, options.permutations, options.seed)
        responses = ResponseEffects(task.inputs, column_effects(flips, [heights], heights.shape[1]), heights)
    n_clusters = len(np.unique(design.model.clusters))
    return Contrast(
        effect=effect,
        levels=design.effect.levels,
        within=design.model.within,
        nodes=list(group.measures.nodes),
        edges=tests.edges,
        plain_p=tests.plain_p,
        maps=maps,
        voxels=MapWriter(group.measures.voxels.space, group.measures.common),
        fdr=options.fdr,
        subjects=design.subjects,
        values=design.effect.values,
        places=design.model.effect @ np.arange(1, design.model.effect.shape[1] + 1),
        weights=design.averaged(measured.edges),
        artefacts=group.measures.artefacts,
        peaks=peaks,
        whole_graph_p=float(np.maximum(tests.whole_graph_p, smallest_p(n_clusters, options.permutations))),
        node_effects=tests.nodes,
        correlations=tests.correlations,
        own_correlations=design.averaged(measured.correlations),
        prediction=predict_effect(design.model, tests.tangent.whole(), two_levels, folds()),
        adjusted_for=[name.strip() for name in options.adjust],
        coding=design.coding,
        residual_dof=design.model.dof,
        excluded=[name for name in whole.node_names if name not in group.measures.nodes],
        n_clusters=n_clusters,
        permutations=options.permutations,
        inseparable=[name for name, association in nuisances.items() if association.changes_weights],
        responses=responses,
    )


@takes(ContrastOptions)
def contrast(
    group: Group | str | Path, output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> Contrast:
    """Test one effect on a group: on its whole graph, its nodes, its edges, its maps and its responses.

    Parameters
    ----------
    group : Group or path
        The result of `group`, or its folder.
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
        loaded = group if isinstance(group, Group) else load_group(group)
        tested = _without(loaded, chosen.exclude) if chosen.exclude else loaded
        result = _test(loaded, tested, chosen)
        if result.too_few:
            log.warn(result.too_few)
        if destination:
            from plds_cli.report.contrast_page import contrast_page

            with destination.staged() as folder:
                write_contrast(folder, result)
                (folder / names.REPORT).write_bytes(contrast_page(result, tested, chosen, warnings))
                write_json(folder / names.record("contrast"), result.summary() | provenance(chosen, warnings))
        return result
