"""Run the estimator that the plan calls for."""

from plds_cli import log
from plds_cli.errors import naming
from plds_cli.inputs.dataset import Dataset
from plds_cli.model import estimator
from plds_cli.model.core.stages import Estimate
from plds_cli.steps.choose import Plan


def estimate(dataset: Dataset, plan: Plan) -> Estimate:
    with naming(dataset.name):
        if plan.nodes:
            return estimator.estimate_on_nodes(dataset.data, plan.nodes.maps, plan.options, log.progress)
        return estimator.estimate(dataset.data, plan.start, plan.options, plan.lattice, log.progress)
