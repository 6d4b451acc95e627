"""Each network's z-map and its label."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from plds_cli.inputs.cleaning.displacement import UNALIGNED_MM, largest_excursion
from plds_cli.inputs.dataset import Dataset
from plds_cli.inputs.masks.anatomy import rim, ventricles
from plds_cli.inputs.masks.systems import WHITE_MATTER, known_systems
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array
from plds_cli.model.core.stages import FittedModel
from plds_cli.model.networks import labels
from plds_cli.model.networks.reliability import reliability
from plds_cli.model.networks.seeds import needs_seeds, seed_maps
from plds_cli.model.networks.zmaps import own_maps, z_maps
from plds_cli.results.maps import MapWriter
from plds_cli.steps.choose import Plan


class Networks(NamedTuple):
    zmaps: Array | None  # None for a table's columns that were not fitted
    own_maps: Array | None  # where the maps are shared or given
    components: labels.Components


def joined(dataset: Dataset, field: str) -> Array | None:
    """Return a field of the runs, end to end over the fitted volumes, or None unless all of them have it."""
    parts = [getattr(run, field) for run in dataset.runs]
    if any(part is None for part in parts):
        return None
    return np.concatenate([part[:n] for part, n in zip(parts, dataset.data.timeline.lengths, strict=True)])


def time_course_measures(dataset: Dataset, series: Array) -> dict[str, Array]:
    """Return the signs of an artefact that need no map."""
    timeline, given, measured = dataset.data.timeline, joined(dataset, "motion"), joined(dataset, "measured")
    measures = labels.temporal_measures(series, timeline, dataset.tr)
    # In realigned images, the small steps that seem to remain are mostly the networks' own signal.
    moved = any(run.measured is not None and largest_excursion(run.measured) > UNALIGNED_MM for run in dataset.runs)
    if (steps := measured if given is None and moved else given) is not None:
        measures["motion"] = labels.motion_measure(series, timeline, steps)
    if (position := measured if given is None else given) is not None:
        measures["position"] = labels.position_measure(series, timeline, position)
    return measures


def judged(
    voxels: MapWriter,
    C: Array,
    zmaps: Array,
    is_atlas: bool,
    measures: dict[str, Array],
    repeated: Array,
    variances: Array,
    above_noise: int | None,
) -> labels.Components:
    """Return the labels and the names of maps, given the `measures` of their time courses.

    An atlas's regions are anatomy, wherever they lie.
    """
    space, index, blank = voxels.space, voxels.index, np.full(C.shape[1], np.nan)
    outer, systems = rim(space, index) if isinstance(space, Grid) else None, known_systems(space, index)
    if isinstance(space, Grid) and outer is not None:
        regions = {"rim": outer, "ventricles": ventricles(space, index)}
        places = {
            name: blank if is_atlas else labels.shares_inside(zmaps, region)
            for name, region in regions.items()
            if region is not None
        }
        measures = places | measures
        measures |= {"white_matter": blank if is_atlas else systems.share(C, WHITE_MATTER)} if systems else {}
    verdicts = labels.labelled(repeated, measures, variances, above_noise)
    if systems is None:
        return verdicts
    resembles, resemblance = systems.resembled(C)
    return replace(verdicts, resembles=resembles, resemblance=resemblance)


def described_networks(dataset: Dataset, fitted: FittedModel, plan: Plan, placed: bool = True) -> Networks:
    """Return the z-maps, the scan's own maps where they are shared or given, and the labels.

    Unless `placed`, the labels rest on the time courses alone, which is all that a group needs of them.
    """
    data, series, (p, d) = dataset.data, fitted.evidence.series, fitted.emission.C.shape
    seeded, has_own = bool(plan.nodes) and needs_seeds(fitted.emission.C), plan.scree is None and p > d
    repeated = reliability(data, fitted.emission, series, plan.scree is None, seeded) if placed else np.ones(d)
    if seeded:
        maps, zmaps = seed_maps(data, series, dataset.n_cleaning)
    else:
        zmaps = z_maps(data, fitted.posterior.means, scipy.linalg.block_diag(*dataset.designs()))
        maps = own_maps(data, fitted.posterior.means) if has_own else zmaps
    strengths = series[data.timeline.observed].var(axis=0) * fitted.evidence.J.diagonal()
    ranking = repeated, strengths, plan.scree.above_noise if plan.scree else plan.above_noise
    if placed:
        voxels, is_atlas = MapWriter(dataset.space, dataset.index), bool(plan.nodes and plan.nodes.labels)
        verdicts = judged(voxels, fitted.emission.C, zmaps, is_atlas, time_course_measures(dataset, series), *ranking)
    else:
        verdicts = labels.labelled(repeated, time_course_measures(dataset, series), *ranking[1:])
    return Networks(
        zmaps.astype(np.float32, copy=False), maps.astype(np.float32, copy=False) if has_own else None, verdicts
    )


def column_networks(dataset: Dataset, series: Array) -> Networks:
    """Return the labels of a table's columns, which have no maps."""
    ones = np.ones(series.shape[1])
    return Networks(None, None, labels.labelled(ones, time_course_measures(dataset, series), ones, None))
