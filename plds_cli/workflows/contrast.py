"""`plds contrast`."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import UsageError
from plds_cli.inputs import limits
from plds_cli.model.population.contrast import parametric, permutation_test
from plds_cli.model.population.graph import edge_weights, study_estimates
from plds_cli.options.commands import ContrastOptions
from plds_cli.options.config import configured
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.contrast import Contrast, clearest, write_contrast
from plds_cli.results.maps import MapWriter
from plds_cli.results.members import GroupFits, in_blocks
from plds_cli.results.staging import Destination
from plds_cli.results.text import provenance, write_json
from plds_cli.study.design import StudyDesign, study_design
from plds_cli.study.population import subject_of

# The z (two-sided 5%) at which the effect is taken to go with the quality of the scans.
CONFOUNDED = 1.96


def _warn_of_quality(design: StudyDesign, records: list[dict[str, Any]], effect: str) -> None:
    measures = {
        "head motion": [record.get("mean_displacement") for record in records],
        "the share of censored volumes": [record["n_censored"] / record["n_volumes"] for record in records],
    }
    for name, values in measures.items():
        known = np.array(values, float)
        if np.isnan(known).all():
            continue
        known[np.isnan(known)] = np.nanmean(known)  # a scan without the measure then counts for neither side
        _, _, (z,), (r,) = parametric(design.model, design.averaged(known[:, None]))
        if abs(z) > CONFOUNDED:
            log.warn(
                f"{effect} is correlated with {name} (r = {r:.2f}), which changes edges by itself. "
                "Add it to the design, and to --adjust."
            )


def _test(fits: GroupFits, options: ContrastOptions) -> Contrast:
    people = [(subject_of(record["name"], record["subject"]), record["session"]) for record in fits.records]
    design, effect = study_design(people, options), str(options.effect)
    _warn_of_quality(design, fits.records, effect)
    weights = design.averaged(np.array(list(map(edge_weights, study_estimates(list(fits.time_courses()))))))
    edges, maps = permutation_test(design.model, in_blocks(weights), options.permutations, options.seed), None
    peaks = None
    if untested := int(np.isnan(edges.p).sum()):
        log.warn(f"{untested} edges were not tested, as some scan is too short to estimate them. Use fewer nodes.")
    if len(fits.common):
        own = map(design.averaged, fits.own_maps(log.progress))
        maps = permutation_test(design.model, own, options.permutations, options.seed)
        peaks = design.averaged(fits.own_values(clearest(maps, fits.first.dim)))
    elif len(fits.first.C) > fits.first.dim:
        log.warn("Only edges were tested, as the fits have no maps of their own on one grid. Run 'plds group' again.")
    return Contrast(
        effect=effect,
        levels=design.levels,
        within=design.within,
        nodes=fits.first.node_names,
        edges=edges,
        maps=maps,
        voxels=MapWriter(fits.first.space, fits.common),
        fdr=options.fdr,
        subjects=design.subjects,
        values=design.values,
        places=design.model.effect @ np.arange(1, design.model.effect.shape[1] + 1),
        weights=weights,
        artefacts=fits.artefacts,
        peaks=peaks,
    )


@takes(ContrastOptions)
def contrast(
    group: str | Path, output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> Contrast:
    """Test one effect on every edge and map of a group.

    Parameters
    ----------
    group : path
        A folder made by `group`.
    output : path, optional
        The folder to write. Without one, nothing is written.

    Returns
    -------
    Contrast
        `columns()` are those of its `graph.tsv`, `map_of("z")` is voxels × networks, and `summary()` counts the finds.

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
        fits = GroupFits.read(Path(group))
        result = _test(fits, chosen)
        if destination:
            from plds_cli.report.contrast_page import contrast_page

            with destination.staged() as folder:
                write_contrast(folder, result)
                (folder / names.REPORT).write_bytes(contrast_page(result, fits, chosen, warnings))
                write_json(folder / names.record("contrast"), result.summary() | provenance(chosen, warnings))
        return result
