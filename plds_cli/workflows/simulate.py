"""`plds simulate`."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs import limits
from plds_cli.inputs.bids import KIRBY21
from plds_cli.inputs.masks.selection import read_map
from plds_cli.inputs.spaces import MNI, Grid, Regions
from plds_cli.model.core.records import Array
from plds_cli.model.simulation import SHARED_DRIVE, System, paper_system, planted_cohort, realistic_noise
from plds_cli.options.commands import SimulateOptions
from plds_cli.options.config import configured
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.fit_folder import write_graph
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import Destination
from plds_cli.results.text import provenance, write_columns, write_json, write_records, write_rows

TR, BASELINE = 2.0, 100.0
MNI_3MM = Grid.of((61, 73, 61), np.array([[-3.0, 0, 0, 90], [0, 3, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]]), MNI)


def motor_strip(grid: Grid) -> Array:
    """The voxels within 11 mm of an arc that roughly follows both precentral gyri."""
    angle = np.linspace(0.12, 1.25, 30)
    arc = np.column_stack([55 * np.sin(angle), -26 + 24 * angle**1.5 / 1.2, 8 + 58 * np.cos(angle)])
    positions = grid.positions(np.arange(grid.size))
    positions[:, 0] = np.abs(positions[:, 0])
    return np.flatnonzero(np.logical_or.reduce([np.square(positions - point).sum(axis=1) < 11**2 for point in arc]))


def _dim(options: SimulateOptions) -> int:
    return (
        options.dim
        if isinstance(options.dim, int)
        else 10
        if options.generator == "paper"
        else 11
        if options.realistic
        else 6
    )


def _voxels(mask: str | None) -> MapWriter:
    if mask is None:
        return MapWriter(MNI_3MM, motor_strip(MNI_3MM))
    image, values = read_map(Path(mask))
    if not isinstance(image.space, Grid):
        raise PldsError(f"{mask} is {image.space}, and networks are planted in a volume. Give a NIfTI mask.")
    return MapWriter(image.space, np.flatnonzero(values > 0))


def _write_truth(folder: Path, prefix: str, writer: MapWriter, system: System) -> None:
    folder.mkdir(exist_ok=True)
    writer.maps(folder / (prefix + names.MAPS), system.C, names.networks(len(system.A)))
    write_graph(folder / (prefix + names.CONNECTIVITY), system.A)


def _write_scan(folder: Path, name: str, writer: MapWriter, states: Array, values: Array) -> Path:
    write_rows(folder / names.TRUTH / f"{name}_{names.TIMECOURSES}", names.networks(states.shape[1]), states)
    return writer.series(folder / name, values, TR)


def _paper(folder: Path, options: SimulateOptions, rng: np.random.Generator) -> list[Path]:
    d, volumes = _dim(options), options.volumes or 100
    limits.check_memory("The simulation", 50 * options.voxels * (volumes + d), "Use fewer --voxels")
    system, writer = (
        paper_system(options.voxels, d, rng),
        MapWriter(Regions.numbered(options.voxels), np.arange(options.voxels)),
    )
    _write_truth(folder / names.TRUTH, "", writer, system)
    return [_write_scan(folder, "scan", writer, *system.sample(volumes, options.noise, rng, burn_in=0))]


def _visits(options: SimulateOptions) -> dict[str, list[str]]:
    """Return the names of each subject's scans."""
    if options.names == "bids":
        subjects = [f"{n + 1:02d}" for n in range(options.n_subjects)]
        return {s: [f"sub-{s}_ses-{k + 1}_task-rest_bold" for k in range(options.n_sessions)] for s in subjects}
    if options.n_subjects > len(KIRBY21) or options.n_sessions > 2:
        raise UsageError(f"Kirby21 has {len(KIRBY21)} subjects and 2 sessions. Ask for no more, or use --names bids.")
    chosen = list(KIRBY21.items())[: options.n_subjects]
    return {s: [f"KKI2009-{visit:02d}-fMRI" for visit in visits[: options.n_sessions]] for s, visits in chosen}


def _study(folder: Path, options: SimulateOptions, rng: np.random.Generator) -> list[Path]:
    writer, visits, d, volumes = _voxels(options.mask), _visits(options), _dim(options), options.volumes or 210
    if len(writer.index) <= d:
        raise PldsError(f"The mask has {len(writer.index)} voxels, too few for {d} networks. Use a larger one.")
    limits.check_memory("The simulation", 32 * len(writer.index) * (volumes + d), "Use fewer --volumes")
    grid = writer.space
    assert isinstance(grid, Grid)
    writer.maps(folder / names.MASK, np.ones(len(writer.index)), [names.MASK], np.uint8)
    cohort, scans, rows = planted_cohort(grid.positions(writer.index), d, rng), [], []
    for (subject, scan_names), system in zip(visits.items(), cohort, strict=False):
        _write_truth(folder / names.TRUTH, f"sub-{subject}_", writer, system)
        for session, name in enumerate(scan_names, start=1):
            states = system.states(volumes, rng, shared=SHARED_DRIVE * options.realistic, tr=TR * options.hrf)
            if options.realistic:
                noise, spikes = realistic_noise(volumes, grid.voxels(writer.index), grid.zooms, options.noise, rng)
                write_columns(folder / names.TRUTH / f"{name}_{names.SPIKES}", {"volume": spikes})
            else:
                noise = options.noise * rng.standard_normal((volumes, len(writer.index)))
            values = states @ system.C.T + noise
            scans.append(_write_scan(folder, name, writer, states, BASELINE + values))
            rows.append({"fit": name, "subject": subject, "session": session})
            log.progress("Simulating", len(scans), options.n_subjects * options.n_sessions)
    write_records(folder / names.SUBJECTS, rows)
    # Neither column has any bearing on the scans, so a contrast of them should find nothing.
    people = [
        {"participant_id": f"sub-{s}", "group": "AB"[k % 2], "age": 20 + 7 * k % 40} for k, s in enumerate(visits)
    ]
    write_records(folder / names.PARTICIPANTS, people)
    return scans


@takes(SimulateOptions)
def simulate(output: str | Path, *, config: str | Path | None = None, **options: Any) -> list[Path]:
    """Write simulated scans, and the truth behind them.

    Parameters
    ----------
    output : path
        The folder to write.

    Returns
    -------
    list of Path
        The scans.

    Examples
    --------
    >>> import plds_cli as plds
    >>> len(plds.simulate("sim", n_subjects=2, n_sessions=2, volumes=50))
    4
    """
    with configured(SimulateOptions, config, options) as (chosen, warnings):
        if chosen.generator == "paper" and (chosen.realistic or chosen.hrf):
            raise UsageError("--realistic and --hrf are for planted networks. Leave them out, or --generator paper.")
        limits.check_limit("The simulation", _dim(chosen), limits.MAX_DIM, "networks (-d)")
        with Destination.claim(output, "simulate", chosen.overwrite, [chosen.mask, config]).staged() as folder:
            generate = _paper if chosen.generator == "paper" else _study
            scans = [path.name for path in generate(folder, chosen, np.random.default_rng(chosen.seed))]
            write_json(folder / names.record("simulate"), {"scans": scans} | provenance(chosen, warnings))
        return [Path(output) / name for name in scans]
