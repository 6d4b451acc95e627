"""What the page of `group` has beyond that of any study: its networks, and the population's graph."""

import numpy as np

from plds_cli.options.commands import GroupOptions, ReportOptions
from plds_cli.report.gallery import gallery
from plds_cli.report.graph_section import subject_plots, tested_section
from plds_cli.report.study_page import GroupSection
from plds_cli.results.cohort import Population
from plds_cli.results.measures import Measures


def group_section(population: Population, measures: Measures, options: GroupOptions) -> GroupSection:
    columns, zmaps = population.graph.columns(), population.zmaps
    voxels, background, names = measures.voxels, measures.background, measures.nodes
    weights = population.connectomes.edges[np.unique(population.subjects, return_index=True)[1]]
    return GroupSection(
        gallery(voxels.space, voxels.index, background, zmaps, names, ReportOptions.z_threshold),
        tested_section(columns, names, population.graph.fdr, population.artefacts),
        subject_plots(columns, names, weights, np.zeros(len(weights)), ["subjects"]),
    )
