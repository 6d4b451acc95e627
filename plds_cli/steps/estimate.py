"""Run the estimator that the plan calls for."""

from plds_cli import log
from plds_cli.errors import naming
from plds_cli.inputs.dataset import Dataset
from plds_cli.model import estimator
from plds_cli.model.core.stages import FittedModel
from plds_cli.steps.choose import Plan


def estimate(dataset: Dataset, plan: Plan) -> FittedModel:
    with naming(dataset.name):
        if plan.nodes:
            return estimator.estimate_on_nodes(dataset.data, plan.nodes.maps, plan.settings, log.progress)
        return estimator.estimate(dataset.data, plan.start, plan.settings, plan.lattice, log.progress)
