"""What the page of `group` has beyond that of any study: its networks, and the population's graph."""

from plds_cli.inputs.masks.nodes import COLUMNS
from plds_cli.model.population.whitening import mean_correlation
from plds_cli.options.commands import GroupOptions
from plds_cli.report.gallery import MOST_GIVEN, loading_gallery
from plds_cli.report.glass import glass_brain
from plds_cli.report.graph_section import Layout, tested_section
from plds_cli.report.methods import group_methods
from plds_cli.report.study_page import GroupSection
from plds_cli.report.underlay import Underlay
from plds_cli.results.cohort import Population
from plds_cli.results.measures import Measures


def group_section(population: Population, measures: Measures, options: GroupOptions) -> GroupSection:
    place, names = (measures.voxels.space, measures.voxels.index, measures.background), measures.nodes
    correlation = mean_correlation(population.connectomes.correlations, len(names))
    layout = Layout.of(names, correlation, population.artefacts, glass_brain(Underlay.of(*place), measures.C))
    regions = options.nodes == COLUMNS or measures.atlas_labels or (options.nodes and len(names) > MOST_GIVEN)
    return GroupSection(
        None if regions else loading_gallery(*place, measures.C, names),
        layout.matrix("Mean correlation", "r", correlation),
        tested_section(population.graph.columns(), layout, population.graph.fdr),
        group_methods(population, measures, options),
    )
