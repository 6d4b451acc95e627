"""`plds states`."""

from collections.abc import Sequence
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs import limits
from plds_cli.inputs.dataset import load_dataset
from plds_cli.inputs.files import has_scan_suffix, is_table
from plds_cli.inputs.scans.series import gathered
from plds_cli.inputs.spaces import element_names
from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.core.settings import StateSettings
from plds_cli.options.commands import FORMER_DEFAULTS, FitOptions, StatesOptions
from plds_cli.options.config import configured
from plds_cli.options.declare import flag
from plds_cli.options.groups import AUTO, Cleaning, Voxels
from plds_cli.options.in_memory import is_in_memory
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.fit import Fit
from plds_cli.results.maps import MapWriter
from plds_cli.results.model_file import load_fit
from plds_cli.results.staging import Destination
from plds_cli.results.states import States, write_states
from plds_cli.results.text import provenance, write_json
from plds_cli.steps.read import as_list, clean, input_records, read

if TYPE_CHECKING:
    from plds_cli.model.states.slds import Plain

SWITCHING = ("slds", "rslds")
MAX_SERIES, MAX_STATES, POOR_AGREEMENT = 100, 50, 0.8


def _check_usage(options: StatesOptions, given: dict[str, Any], from_tables: bool) -> None:
    switching = options.model in SWITCHING
    unused = (
        ["order"] * switching
        + ["lambda_a", "state_maps"] * (not switching)
        + ["n_states"] * options.model.startswith("ihmm")
    )
    for name in unused:
        if given.get(name) is not None and getattr(options, name) != getattr(StatesOptions, name):
            raise UsageError(f"{flag(name)} does not apply to --model {options.model}. Leave it out.")
    for name in (item.name for item in fields(Cleaning) if not from_tables and item.name != "tr"):
        if given.get(name) is not None:
            raise UsageError(f"{flag(name)} is for tables: a fit is already cleaned. Give it to 'plds fit' instead.")
    if switching and from_tables:
        raise PldsError(f"--model {options.model} starts from a fit, not from a table. Run 'plds fit' on it first.")
    limits.check_limit("The model", options.n_states or 0, MAX_STATES, "states")


def _in_one_frame(items: list[Any]) -> list[Fit]:
    for item in items:
        if not isinstance(item, Fit) and has_scan_suffix(Path(item)):
            raise PldsError(f"{item} is not a fit. Give only fits or only tables; run 'plds fit' on a scan first.")
    fits = [item if isinstance(item, Fit) else load_fit(item) for item in items]
    for item, fit in zip(items, fits, strict=True):
        if not np.array_equal(fit.C, fits[0].C):
            raise PldsError(
                f"{items[0]} and {item} were fitted apart, so their networks are not in one frame. "
                "Fit them together with 'plds group', or as runs of one 'plds fit'."
            )
    return fits


def _joined(fits: list[Fit]) -> Timeline:
    lengths, observed, inputs = zip(
        *((f.timeline.lengths, f.timeline.observed, f.timeline.inputs) for f in fits), strict=True
    )
    return Timeline.of(
        [n for fit_lengths in lengths for n in fit_lengths], np.concatenate(observed), np.concatenate(inputs)
    )


def _training_data(fit: Fit) -> Data:
    """Return the cleaned scan, read again from the files that the fit names."""
    stored, home = fit.info["options"], Path(fit.info["directory"])
    options = FORMER_DEFAULTS | {item.name: stored[item.name] for item in fields(FitOptions) if item.name in stored}
    options |= {
        key: [name if name == AUTO else home / name for name in options[key]]
        for key in ("confounds", "censor", "inputs")
    }
    options.update(mask=stored["mask"] and home / stored["mask"], nodes=None, node_names=None)
    files = fit.info.get("scan_files", [])
    with log.muted():
        chosen = FitOptions(**options)
        dataset = clean(
            read(gathered([path for scan_files in files for path in scan_files] or fit.info["scans"]), chosen), chosen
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


def _from_tables(items: list[Any], options: StatesOptions) -> tuple[Array, Timeline, list[str], float | None]:
    dataset = load_dataset(items, Voxels(), options, precision="double")
    return dataset.data.Y, dataset.data.timeline, element_names(dataset.space, dataset.index), dataset.tr


def _title(items: list[Any]) -> str:
    first = items[0]
    name = (
        first.info["name"]
        if isinstance(first, Fit)
        else "array"
        if not isinstance(first, str | Path)
        else names.fit_name(first)
    )
    return name + f" and {len(items) - 1} more" * (len(items) > 1)


@takes(StatesOptions)
def states(
    series: Any | Sequence[Any], output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> States:
    """Find states between which the connectivity switches over time.

    Parameters
    ----------
    series : Fit, path or array, or a list of them
        Fits, or time courses as time × series.
    output : path, optional
        The folder to write. Without one, nothing is written.

    Returns
    -------
    States
        `labels` gives each volume's state, and `verdict` says whether the data support more than one.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scan = plds.simulate("sim", n_subjects=1, n_sessions=1, dim=3)[0]
    >>> fit = plds.fit(scan, "scan.plds", dim=3)
    >>> len(plds.states(fit, model="var-mixture", n_states=2).labels)
    210
    """
    with configured(StatesOptions, config, options) as (chosen, warnings):
        items, fits = as_list(series), []
        from_tables = all(not isinstance(item, Fit) and (is_in_memory(item) or is_table(item)) for item in items)
        _check_usage(chosen, options, from_tables)
        inputs = [*items, *chosen.censor, *chosen.confounds, config]
        destination = Destination.claim(output, "states", chosen.overwrite, inputs) if output else None
        if from_tables:
            values, timeline, labels, tr = _from_tables(items, chosen)
        else:
            fits = _in_one_frame(items)
            values, timeline = np.concatenate([fit.states for fit in fits]), _joined(fits)
            labels, tr = fits[0].node_names, chosen.tr or fits[0].tr
        title = _title(items)
        if len(labels) > MAX_SERIES:
            raise PldsError(
                f"{title} has {len(labels)} series, past the limit of {MAX_SERIES}. Run 'plds fit' on it first."
            )
        if (chosen.holdout or 0) >= min(timeline.lengths) or chosen.order >= max(timeline.lengths):
            raise PldsError(
                f"{title} has a run of {min(timeline.lengths)} volumes, too few for this --holdout or --order."
            )
        if not find_spec("numba"):
            log.warn("numba is not installed, so states runs about a hundred times as slowly. Try: pip install numba")
        if chosen.model in SWITCHING:
            from plds_cli.model.states.slds import estimate_switching

            estimate = estimate_switching(
                _plain_model(fits, timeline, chosen.state_maps), StateSettings.of(chosen), log.progress
            )
        else:
            from plds_cli.model.states.series import estimate_states

            estimate = estimate_states(values, timeline, StateSettings.of(chosen), log.progress)
        result = States(
            chosen.model,
            estimate,
            timeline,
            labels,
            tr,
            fits[0].info["options"]["drop_first"] if fits else chosen.drop_first,
        )
        if not result.supported:
            log.warn(result.verdict)
        elif chosen.state_maps:
            log.warn("Own maps can also gain by standing in for networks that d left out. Check with a larger -d.")
        if result.agreement is not None and result.agreement < POOR_AGREEMENT:
            log.warn(
                f"The chains agree on only {result.agreement:.0%} of the volumes, "
                "so the states are uncertain. Try more --sweeps."
            )
        if destination:
            from plds_cli.report.states_page import states_page

            record = {
                "model": chosen.model,
                "n_states": result.count,
                "supported": result.supported,
                "agreement": result.agreement,
            }
            with destination.staged() as folder:
                write_states(folder, result, MapWriter(fits[0].space, fits[0].index) if fits else None)
                (folder / names.REPORT).write_bytes(states_page(title, result, warnings))
                write_json(
                    folder / names.record("states"),
                    record | {"held_out": result.held_out_table()} | provenance(chosen, warnings),
                )
        return result
