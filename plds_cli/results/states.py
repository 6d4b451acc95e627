"""The result of `plds states`, and its folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.states.summary import ONE_VAR, StateEstimate, accuracy, agreement, gain, visits
from plds_cli.results import hdf5, names
from plds_cli.results.maps import MapWriter
from plds_cli.results.text import write_columns, write_matrix, write_records

FORMAT_VERSION = 1


@dataclass(frozen=True)
class States:
    model: str
    estimate: StateEstimate
    timeline: Timeline
    series: list[str]  # the names of the time courses
    tr: float | None
    first_volume: int  # of each run, counted in its file

    @property
    def labels(self) -> Array:
        return self.estimate.labels

    @property
    def count(self) -> int:
        return len(self.estimate.graphs)

    @property
    def transitions(self) -> Array:
        return visits(self.labels, self.timeline, self.count)[0]

    @property
    def occupancy(self) -> Array:
        return visits(self.labels, self.timeline, self.count)[2] / self.timeline.n_observed

    @property
    def agreement(self) -> float | None:
        return agreement(self.estimate.chains)

    def occupancy_table(self) -> dict[str, Any]:
        _, stays, volumes = visits(self.labels, self.timeline, self.count)
        columns = {"state": range(self.count), "volumes": volumes, "occupancy": self.occupancy, "visits": stays}
        return columns | {"dwell_volumes": volumes / stays, "dwell_seconds": volumes / stays * (self.tr or np.nan)}

    def held_out_table(self) -> list[dict[str, Any]]:
        """Nats per volume. The gain is the model's over the row's."""
        rows = []
        for name, scores in self.estimate.held_out.items():
            better, error = (None, None) if name == self.model else gain(self.estimate.held_out[self.model], scores)
            rows.append(
                {
                    "model": name,
                    "volumes": len(scores),
                    "log_likelihood": float(scores.mean()),
                    "gain": better,
                    "gain_se": error,
                }
            )
        return rows

    def chain_table(self) -> list[dict[str, Any]]:
        return [
            {"chain": i, "states": len(np.unique(labels)), "agreement": accuracy(labels, self.labels)}
            for i, labels in enumerate(self.estimate.chains)
        ]

    @property
    def supported(self) -> bool | None:
        """Whether several states beat one VAR on held-out volumes by two standard errors. None without the check."""
        if not self.estimate.held_out:
            return None
        better, error = gain(self.estimate.held_out[self.model], self.estimate.held_out[ONE_VAR])
        return self.count > 1 and better > 2 * error

    @property
    def verdict(self) -> str:
        if self.supported is None:
            return "No volumes were held out, so nothing shows whether the states are real."
        better, error = gain(self.estimate.held_out[self.model], self.estimate.held_out[ONE_VAR])
        figure = f"gain {better:+.3f} ± {error:.3f} in log-likelihood per volume"
        if self.supported:
            return f"The states predict held-out volumes better than a one-state VAR ({figure})."
        return (
            f"A one-state VAR predicts held-out volumes as well or better ({figure}): "
            "the data do not show that connectivity changes."
        )


def write_states(folder: Path, result: States, writer: MapWriter | None) -> None:
    estimate, timeline, series, labels = result.estimate, result.timeline, result.series, result.labels
    columns = {
        "state": labels,
        "probability": estimate.probabilities.max(axis=1),
        "run": np.repeat(np.arange(len(timeline.lengths)), timeline.lengths),
        "volume": result.first_volume + np.concatenate([np.arange(n) for n in timeline.lengths]),
        "censored": (~timeline.observed).astype(int),
    }
    write_columns(folder / names.STATES, columns)
    write_columns(folder / names.OCCUPANCY, result.occupancy_table())
    write_records(folder / names.CHAINS, result.chain_table())
    if estimate.held_out:
        write_records(folder / names.HELD_OUT, result.held_out_table())
    states = [f"state_{k}" for k in range(result.count)]
    write_matrix(folder / names.TRANSITIONS, result.transitions, "from", states, states)
    sources = [
        name + f"_lag{lag + 1}" * (lag > 0) for lag in range(estimate.graphs.shape[2] // len(series)) for name in series
    ]
    for k in range(result.count):
        write_matrix(folder / names.STATE_COVARIANCE.format(k), estimate.covariances[k], "series", series, series)
        if sources:
            write_matrix(folder / names.STATE_GRAPH.format(k), estimate.graphs[k], "target", series, sources)
        if writer and estimate.maps is not None:
            writer.maps(folder / names.STATE_MAPS.format(k), estimate.maps[k], series)
    with hdf5.new_file(folder / names.STATES_MODEL) as file:
        file.attrs.update(format="plds-states", format_version=FORMAT_VERSION, model=result.model)
        hdf5.store_fields(file, estimate)
        for name, value in (
            ("labels", labels),
            ("transitions", result.transitions),
            ("timeline", timeline),
            ("series", tuple(series)),
        ):
            hdf5.store(file, name, value)
