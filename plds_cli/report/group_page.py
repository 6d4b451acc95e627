"""What the page of `group` has beyond that of any study: its networks, and the population's graph."""

from collections.abc import Sequence

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.options.commands import ReportOptions
from plds_cli.report.gallery import gallery
from plds_cli.report.graph_section import subject_plots, tested_section
from plds_cli.report.study_page import GroupSection
from plds_cli.results.cohort import Population
from plds_cli.results.maps import MapWriter


def group_section(
    population: Population, voxels: MapWriter, background: Array | None, names: Sequence[str]
) -> GroupSection:
    columns, zmaps = population.graph.columns(), population.zmaps
    weights = population.connectomes.edges[np.unique(population.subjects, return_index=True)[1]]
    return GroupSection(
        gallery(voxels.space, voxels.index, background, zmaps, names, ReportOptions.z_threshold),
        tested_section(columns, names, population.graph.fdr, population.artefacts),
        subject_plots(columns, names, weights, np.zeros(len(weights)), ["subjects"]),
    )
