"""The test of an effect on the time that scans spend in each state."""

import numpy as np

from plds_cli.errors import PldsError, UsageError
from plds_cli.model.population.shuffles import SignFlips, column_effects
from plds_cli.options.commands import ContrastOptions
from plds_cli.results.state_contrast import MEASURES, StateContrast
from plds_cli.results.states import States
from plds_cli.study.contrast.design import design_of_records, nuisances, tested_fields


def contrast_states(states: States, options: ContrastOptions) -> StateContrast:
    """Test each state's occupancy and dwell time as one family. A scan has no dwell time in a state that it missed."""
    if options.exclude:
        raise UsageError("--exclude names nodes, and a folder of states has none to leave out. Leave it out.")
    if states.count < 2:
        raise PldsError("There is one state, in which every scan spends all its time, so there is nothing to compare.")
    design, table = design_of_records(states.scans, options), states.scan_table()
    related = nuisances(design, states.scans, str(options.effect), "the time in a state")
    values = design.averaged(np.column_stack([table[name] for name in MEASURES]).reshape(len(states.scans), -1))
    flips = SignFlips(design.model, options.permutations, options.seed)
    return StateContrast(
        **tested_fields(design, related, options),
        effects=column_effects(flips, [values], values.shape[1]),
        weights=values,
        states_supported=states.supported,
    )
