"""The result of `plds states`, and its folder."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.states.summary import (
    ONE_STATE,
    ONE_VAR,
    StateEstimate,
    accuracy,
    agreement,
    gain,
    lead,
    own_share,
    time_in_states,
    visits,
)
from plds_cli.results import hdf5, names
from plds_cli.results.maps import MapWriter
from plds_cli.results.text import to_json, write_columns, write_matrix, write_records

FORMAT_VERSION = 1
HMM = "hmm"
COPIES = "stationary surrogates"
# The standard errors by which the states must lead each rival. That of the surrogates comes from only 19 of them, and
# stationary scans pass this margin about once in a hundred.
MARGINS = {ONE_STATE: 2.0, ONE_VAR: 2.0, COPIES: 2.5}


@dataclass(frozen=True)
class Networks:
    """Where the series lie on the brain."""

    voxels: MapWriter
    C: Array  # (p, d)
    background: Array | None


@dataclass(frozen=True)
class States:
    model: str
    estimate: StateEstimate
    timeline: Timeline
    series: list[str]  # the names of the time courses
    tr: float | None
    first_volume: int  # of each run, counted in its file
    scans: list[dict[str, Any]] = field(default_factory=list)  # what a study keeps of each, in the order of the rows
    networks: Networks | None = None

    @property
    def scan_rows(self) -> list[slice]:
        return Timeline.of([scan["n_volumes"] for scan in self.scans]).runs

    @property
    def state_names(self) -> list[str]:
        return [f"state_{k}" for k in range(self.count)]

    @property
    def standard_means(self) -> Array:
        """(K, d) each state's mean, in standard deviations of the series."""
        means, shares = self.estimate.means, self.occupancy
        assert means is not None
        return np.asarray(means / np.sqrt(shares @ (self.estimate.covariances.diagonal(axis1=1, axis2=2) + means**2)))

    @property
    def mean_maps(self) -> Array | None:
        """(p, K) each state's mean on the brain, in the units of the cleaned scan."""
        return None if not self.networks or self.estimate.means is None else self.networks.C @ self.estimate.means.T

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

    @property
    def own_share(self) -> float:
        """The share of the variance in the states that only tells runs apart."""
        return own_share(self.labels, self.timeline)

    def occupancy_table(self) -> dict[str, Any]:
        _, stays, volumes = visits(self.labels, self.timeline, self.count)
        columns = {"state": range(self.count), "volumes": volumes, "occupancy": self.occupancy, "visits": stays}
        return columns | {"dwell_volumes": volumes / stays, "dwell_seconds": volumes / stays * (self.tr or np.nan)}

    def scan_table(self) -> dict[str, Any]:
        """The rows of `scans.tsv`: one for each scan and state, with `dwell` in volumes."""
        labels, K = self.labels, self.count
        parts = [time_in_states(labels[rows], self.timeline.part(rows.start, rows.stop), K) for rows in self.scan_rows]
        table: dict[str, Any] = {
            column: [scan[key] for scan in self.scans for _ in range(K)]
            for column, key in (("scan", "name"), ("subject", "subject"), ("session", "session"))
        }
        table["state"] = np.tile(np.arange(K), len(parts))
        table |= {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return table | {"dwell_seconds": table["dwell"] * np.repeat([scan["tr"] or np.nan for scan in self.scans], K)}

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

    def gains(self) -> dict[str, tuple[float, float]]:
        """Return the gain over each rival that the verdict rests on, with its standard error, in nats per volume.

        `hmm` does not model the autocorrelation that any VAR does, so it meets one state in the VAR's place.
        """
        held_out, leads, gains = self.estimate.held_out, self.estimate.leads, {}
        if held_out:
            rival = ONE_VAR if ONE_VAR in held_out else ONE_STATE
            gains[rival] = gain(held_out[self.model], held_out[rival])
        if leads is not None:
            gains[COPIES] = lead(leads, self.timeline)
        return gains

    def _shortfalls(self) -> list[str]:
        return [rival for rival, (better, error) in self.gains().items() if better <= MARGINS[rival] * error]

    @property
    def supported(self) -> bool | None:
        """Whether several states clearly beat every rival on held-out volumes. None without the check."""
        return self.count > 1 and not self._shortfalls() if self.estimate.held_out else None

    @property
    def verdict(self) -> str:
        if self.supported is None:
            return "No volumes were held out, so nothing shows whether the states are real."
        gains = self.gains()
        rival = [*self._shortfalls(), ONE_VAR if ONE_VAR in gains else COPIES][0]
        better, error = gains[rival]
        digits = int(np.clip(1 - np.floor(np.log10(error or 1)), 3, 6))
        figure = f"gain {better:+.{digits}f} ± {error:.{digits}f} in log-likelihood per volume"
        own = len(self.timeline.lengths) > 1 and self.estimate.harmonised > 0
        var = "single state" if rival == ONE_STATE else "one-state VAR" + " of each run" * own
        copies = "surrogates with each run's own spectra"
        if self.supported:
            if rival == COPIES:
                return f"The states predict held-out volumes better in the scans than in {copies} ({figure})."
            also = f", and {copies} do not explain that" * (COPIES in gains)
            return f"The states predict held-out volumes better than a {var} ({figure}){also}."
        if not self._shortfalls():
            said = f"The model finds only one state, though it predicts held-out volumes well ({figure})"
        elif better > 0:
            behind = copies if rival == COPIES else f"a {var}"
            said = f"The states' lead over {behind} is under {MARGINS[rival]:g} standard errors ({figure})"
        elif rival == COPIES:
            said = f"The states predict {copies} as well as the scans, or better ({figure})"
        else:
            said = f"A {var} predicts held-out volumes as well or better ({figure})"
        return f"{said}: the data do not show that connectivity changes."

    def summary(self) -> dict[str, Any]:
        """The content of `states.json`."""
        over = self.gains().get(COPIES)
        return {
            "model": self.model,
            "n_states": self.count,
            "supported": self.supported,
            "agreement": self.agreement,
            "held_out": self.held_out_table(),
            "surrogates": over and {"gain": over[0], "gain_se": over[1]},
            "verdict": self.verdict,
            "own_share": self.own_share,
            "harmonised": self.estimate.harmonised * (len(self.timeline.lengths) > 1),
            "n_scans": len(self.scans),
        }


def write_states(folder: Path, result: States) -> None:
    estimate, timeline, series, labels = result.estimate, result.timeline, result.series, result.labels
    states, writer = result.state_names, result.networks and result.networks.voxels
    columns = {
        "state": labels,
        "probability": estimate.probabilities.max(axis=1),
        "run": np.repeat(np.arange(len(timeline.lengths)), timeline.lengths),
        "volume": result.first_volume + np.concatenate([np.arange(n) for n in timeline.lengths]),
        "censored": (~timeline.observed).astype(int),
        "scan": np.repeat(np.arange(len(result.scans)), [scan["n_volumes"] for scan in result.scans]),
    }
    write_columns(folder / names.STATE_SCANS, result.scan_table())
    if estimate.means is not None:
        write_matrix(folder / names.STATE_MEANS, estimate.means, "state", states, series)
    if writer and (maps := result.mean_maps) is not None:
        writer.maps(folder / names.MEAN_MAPS, maps, states)
    write_columns(folder / names.STATES, columns)
    write_columns(folder / names.OCCUPANCY, result.occupancy_table())
    write_records(folder / names.CHAINS, result.chain_table())
    if estimate.held_out:
        write_records(folder / names.HELD_OUT, result.held_out_table())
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
            ("tr", result.tr),
            ("first_volume", result.first_volume),
        ):
            hdf5.store(file, name, value)
        file["scans"] = to_json(result.scans)


def load_states(folder: Path) -> States:
    """Read a folder of states, without its maps, for `contrast`."""
    import h5py

    path = folder / names.STATES_MODEL
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "scans" not in file:
                raise PldsError(
                    f"{folder} was made before plds 0.5, and does not say whose scan each run is. "
                    "Run 'plds states' again."
                )
            return States(
                file.attrs["model"],
                hdf5.restore_fields(file, StateEstimate),
                hdf5.restore(file, "timeline", Timeline),
                list(hdf5.restore(file, "series", tuple[str, ...])),
                hdf5.restore(file, "tr", float | None),
                hdf5.restore(file, "first_volume", int),
                json.loads(file["scans"][()]),
            )
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise PldsError(
            f"{path} is missing or damaged ({error}). Copy it again, or run 'plds states' again."
        ) from error
