"""`plds states`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs import limits
from plds_cli.inputs.scans.series import gathered
from plds_cli.model.core.records import Data, Timeline
from plds_cli.model.core.settings import StateSettings
from plds_cli.model.states.summary import StateEstimate
from plds_cli.options.commands import FORMER_DEFAULTS, FitOptions, StatesOptions
from plds_cli.options.config import configured
from plds_cli.options.declare import each_of, flag
from plds_cli.options.groups import AUTO, Cleaning
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.fit import Fit
from plds_cli.results.group import Group
from plds_cli.results.staging import Destination
from plds_cli.results.states import HMM, States, write_states
from plds_cli.results.text import provenance, write_json
from plds_cli.steps.read import as_list, clean, input_records, read
from plds_cli.study.series import FOLDER, GROUP, TABLES, Series, kind_of, read_series

if TYPE_CHECKING:
    from plds_cli.model.states.slds import Plain

SWITCHING = ("slds", "rslds")
MAX_SERIES, MAX_STATES, POOR_AGREEMENT = 100, 50, 0.8
MOSTLY_OWN = 0.25  # two groups that spend a quarter and three quarters of their time in a state reach this
MAX_REDUCED_SERIES = 1200  # hmm works on principal components, and takes the largest atlases in use


def _check_usage(options: StatesOptions, given: dict[str, Any], kind: str) -> None:
    switching, from_tables = options.model in SWITCHING, kind in (TABLES, FOLDER)
    unused = (
        ["order"] * (switching or options.model == HMM)
        + ["lambda_a", "state_maps"] * (not switching)
        + ["n_states"] * options.model.startswith("ihmm")
    )
    for name in unused:
        if given.get(name) is not None and getattr(options, name) != getattr(StatesOptions, name):
            other = ", or add --model hmm" * (name == "n_states")
            raise UsageError(f"{flag(name)} does not apply to --model {options.model}. Leave it out{other}.")
    for name in (item.name for item in fields(Cleaning) if not from_tables and item.name != "tr"):
        if given.get(name) is not None:
            made = "group" if kind == GROUP else "fit"
            raise UsageError(
                f"{flag(name)} is for tables: a {made} is already cleaned. Give it to 'plds {made}' instead."
            )
    for name in ("participant_label", "task", "pick") if kind != FOLDER else ():
        if given.get(name):
            raise UsageError(f"{flag(name)} chooses among a folder of tables. Give it to 'plds group' instead.")
    if switching and from_tables:
        raise PldsError(f"--model {options.model} starts from a fit, not from a table. Run 'plds fit' on it first.")
    limits.check_limit("The model", options.n_states or 0, MAX_STATES, "states")


def _check_size(series: Series, options: StatesOptions) -> None:
    count, lengths = len(series.names), series.timeline.lengths
    if count > (limit := MAX_REDUCED_SERIES if options.model == HMM else MAX_SERIES):
        other = ", or use --model hmm" * (count <= MAX_REDUCED_SERIES)
        raise PldsError(
            f"{series.title} has {count} series, past the limit of {limit}. Run 'plds fit' on it first{other}."
        )
    if (options.holdout or 0) >= min(lengths) or options.order >= max(lengths):
        raise PldsError(f"{series.title} has a run of {min(lengths)} volumes, too few for this --holdout or --order.")


def _training_data(fit: Fit) -> Data:
    """Return the cleaned scan, read again from the files that the fit names."""
    stored, home = fit.info["options"], Path(fit.info["directory"])
    options = FORMER_DEFAULTS | {item.name: stored[item.name] for item in fields(FitOptions) if item.name in stored}
    options |= {
        key: [name if name == AUTO else home / name for name in options[key]]
        for key in ("confounds", "censor", "inputs")
    }
    options.update(mask=[home / name for name in each_of(stored["mask"])], nodes=None, node_names=None)
    files = dict.fromkeys(map(tuple, fit.info.get("scan_files", [])))  # joined runs name one file
    with log.muted():
        chosen = FitOptions(**options)
        dataset = clean(
            read(
                gathered(
                    [path for scan_files in files for path in scan_files] or list(dict.fromkeys(fit.info["scans"]))
                ),
                chosen,
            ),
            chosen,
        )
    now, then = ([entry["sha256"] for entry in each] for each in (input_records(dataset.files), fit.info["inputs"]))
    if now != then[: len(now)]:  # the files of given nodes come last, and are not needed again
        raise PldsError(
            f"--state-maps needs {dataset.name} as it was when fitted, and a file has changed. Fit it again."
        )
    return Data(dataset.data.Y.take(np.searchsorted(dataset.index, fit.index), axis=1), fit.timeline)


def _plain_model(fits: list[Fit], timeline: Timeline, state_maps: bool) -> "Plain":
    from plds_cli.model.counts.estimator import observations_of
    from plds_cli.model.latent import observations
    from plds_cli.model.states.slds import Plain

    first = fits[0]
    if len(fits) > 1 and (state_maps or first.counts):
        raise PldsError("Own maps and counts take a single fit. Pool the runs in one 'plds fit'.")
    if first.counts:
        if state_maps:
            raise PldsError("--state-maps is for voxels: the states of a fit of counts share one C. Leave it out.")
        return Plain(
            first.dynamics,
            observations_of(first.C, first.counts, timeline),
            timeline,
            first.info["options"]["inference"],
        )
    seen = observations.GaussianObservations.of([[fit.evidence for fit in fits if fit.evidence]], timeline.observed)
    return Plain(first.dynamics, seen, timeline, voxels=(_training_data(first), first.emission) if state_maps else None)


def _estimate(series: Series, options: StatesOptions) -> StateEstimate:
    from plds_cli.model.states.stationary import standardised

    values, timeline, settings = series.values, series.timeline, StateSettings.of(options)
    if options.model in SWITCHING:
        from plds_cli.model.states.slds import estimate_switching

        estimate = estimate_switching(_plain_model(series.fits, timeline, options.state_maps), settings, log.progress)
    elif options.model == HMM:
        from plds_cli.model.states.gaussian import estimate_hmm

        estimate = estimate_hmm(values, timeline, settings, log.progress)
    else:
        from plds_cli.model.states.series import estimate_states

        estimate = estimate_states(values, timeline, settings, log.progress)
    weights = estimate.probabilities * timeline.observed[:, None]
    return replace(estimate, means=weights.T @ standardised(values, timeline) / weights.sum(axis=0)[:, None])


def _warn(result: States, options: StatesOptions) -> None:
    if not result.supported:
        log.warn(result.verdict)
    elif options.state_maps:
        log.warn("Own maps can also gain by standing in for networks that d left out. Check with a larger -d.")
    if result.own_share > MOSTLY_OWN:
        log.warn(
            f"{result.own_share:.0%} of the variance in the states lies between runs, so they may stand for people or "
            "sites more than for moments."
        )
    if result.agreement is not None and result.agreement < POOR_AGREEMENT:
        who, advice = (
            ("starts", "more --chains or fewer --n-states") if result.model == HMM else ("chains", "more --sweeps")
        )
        log.warn(
            f"The {who} agree on only {result.agreement:.0%} of the volumes, so the states are uncertain. Try {advice}."
        )


@takes(StatesOptions)
def states(
    series: Any | Sequence[Any], output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> States:
    """Find states between which the connectivity switches over time.

    Parameters
    ----------
    series : Group, Fit, path or array, or a list of them
        A group or a folder of tables; or fits; or time courses as time × series.
    output : path, optional
        The folder to write. Without one, nothing is written.

    Returns
    -------
    States
        `labels` gives each volume's state, `scan_table()` each scan's time in each state, and `verdict` says whether
        the data support more than one.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scan = plds.simulate("sim", n_subjects=1, n_sessions=1, dim=3)[0]
    >>> fit = plds.fit(scan, "scan.plds", dim=3)
    >>> len(plds.states(fit, model="var-mixture", n_states=2).labels)
    210
    """
    with configured(StatesOptions, config, options) as (chosen, warnings):
        items = [series] if isinstance(series, Group) else as_list(series)
        kind = kind_of(items)
        if chosen.model == AUTO:
            chosen = replace(chosen, model=HMM if kind in (GROUP, FOLDER) else "ihmm-var")
        _check_usage(chosen, options, kind)
        inputs = [*items, *chosen.censor, *chosen.confounds, chosen.subjects, config]
        destination = Destination.claim(output, "states", chosen.overwrite, inputs) if output else None
        found = read_series(items, kind, chosen, chosen.model in SWITCHING)
        _check_size(found, chosen)
        if not find_spec("numba"):
            log.warn("numba is not installed, so states runs about a hundred times as slowly. Try: pip install numba")
        result = States(
            chosen.model,
            _estimate(found, chosen),
            found.timeline,
            found.names,
            found.tr,
            found.first_volume,
            found.scans,
            found.networks,
        )
        _warn(result, chosen)
        if destination:
            from plds_cli.report.states_page import states_page

            with destination.staged() as folder:
                write_states(folder, result)
                (folder / names.REPORT).write_bytes(states_page(found.title, result, warnings))
                write_json(folder / names.record("states"), result.summary() | provenance(chosen, warnings))
        return result
