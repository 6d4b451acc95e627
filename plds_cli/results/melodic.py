"""A folder laid out like MELODIC's, for `fsleyes --scene melodic`."""

from pathlib import Path

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.spaces import Grid, Space
from plds_cli.model.core.records import Array
from plds_cli.model.networks.labels import ARTEFACT, NOISE, SIGNAL, Components
from plds_cli.model.networks.zmaps import thresholded
from plds_cli.results.fit import Fit
from plds_cli.results.maps import write_nifti


def power_spectra(series: Array) -> Array:
    """(ceil(T / 2), d), without the zero frequency. An odd T is padded with one zero."""
    return np.square(np.abs(np.fft.rfft(series, len(series) + len(series) % 2, axis=0)))[1:]


def require_volume(name: object, space: Space) -> Grid:
    if not isinstance(space, Grid):
        raise PldsError(f"--melodic needs a volume image, and {name} is {space}. Leave it out.")
    return space


def write_melodic(folder: Path, fit: Fit) -> None:
    grid = require_volume(fit.info["name"], fit.space)
    folder.mkdir()
    write_nifti(folder / "melodic_IC.nii.gz", grid, fit.index, fit.zmaps, intent="z score")
    write_nifti(folder / "mask.nii.gz", grid, fit.index, np.ones(len(fit.index)), np.uint8)
    underlay = (fit.index, fit.mean) if fit.background is None else (np.arange(grid.size), fit.background.ravel())
    write_nifti(folder / "mean.nii.gz", grid, *underlay)
    np.savetxt(folder / "melodic_mix", fit.states, "%.10g", "  ")
    np.savetxt(folder / "melodic_FTmix", power_spectra(fit.states), "%.10g", "  ")
    (folder / "stats").mkdir()
    for k, z in enumerate(thresholded(fit.zmaps, fit.fdr).T, 1):
        write_nifti(folder / "stats" / f"thresh_zstat{k}.nii.gz", grid, fit.index, z, intent="z score")
    if fit.components:
        _write_labels(folder, fit.components)


def _write_labels(folder: Path, components: Components) -> None:
    """FIX's label file, which FSLeyes loads, and its last line alone, which is what `fsl_regfilt -f` takes."""
    words = {SIGNAL: "Signal, False", ARTEFACT: "Unclassified Noise, True", NOISE: "Unknown, False"}
    removed = [str(k + 1) for k in np.flatnonzero(components.artefacts)]
    lines = [".", *(f"{k}, {words[label]}" for k, label in enumerate(components.labels, 1)), f"[{', '.join(removed)}]"]
    (folder / "labels.txt").write_text("\n".join(lines) + "\n")
    (folder / "artefacts.txt").write_text(",".join(removed) + "\n")
