"""A scan's tested edges, and whether its leads are the head's."""

import numpy as np

from plds_cli import log
from plds_cli.inputs.dataset import Dataset
from plds_cli.model.core.stages import FittedModel
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.overlap import map_overlap
from plds_cli.model.graph.records import Graph, edge_counts
from plds_cli.model.graph.scan import scan_graph
from plds_cli.steps.choose import Plan
from plds_cli.steps.label import joined

FEW_LEADS = 10  # a count under this can halve by chance
MOST_LEFT = 2 / 3  # of the leads that sham motion leaves. One sham's count differs from the next by about a fifth.


def _warn_of_motion(dataset: Dataset, courses: TimeCourses, graph: Graph) -> None:
    """Any slow regressors cost a scan some leads. So the motion is judged against itself, moved in time."""
    leads, motion = edge_counts(graph)["leads"], joined(dataset, "measured")
    if leads < FEW_LEADS or motion is None or any(run.confounds.size for run in dataset.runs):
        return
    left, *by_chance = (
        edge_counts(scan_graph(courses.without(np.roll(motion, quarters * len(motion) // 4, axis=0)), graph.fdr))[
            "leads"
        ]
        for quarters in range(4)
    )
    if np.mean(by_chance) >= FEW_LEADS and left <= MOST_LEFT * np.mean(by_chance):
        log.warn(
            f"{dataset.name}: the leads follow head motion. Only {left} of {leads} are left without the motion that "
            "the images show. Give the realignment's parameters as --confounds."
        )


def tested(dataset: Dataset, fitted: FittedModel, plan: Plan, fdr: float) -> Graph:
    """Return the graph between the time courses of an estimate."""
    courses = dataset.time_courses(fitted.evidence.series)
    same_data = not plan.nodes or plan.nodes.come_from(run.source.path for run in dataset.runs)
    graph = scan_graph(courses, fdr, map_overlap(fitted.emission.C), same_data)
    _warn_of_motion(dataset, courses, graph)
    return graph
