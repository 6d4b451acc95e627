"""One-step R² on the last fifth of real scans, beside the baselines.

Usage: python -m scripts.evaluation.forecasts DATA_FOLDER [D ...]
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal

import plds_cli as plds
from plds_cli.inputs.dataset import load_dataset
from plds_cli.inputs.scans.series import open_scan
from plds_cli.options.groups import Cleaning, Voxels
from scripts.evaluation.tables import heading, row

SETS = {"localizer": "bold.nii.gz", "abide": "bold.nii.gz", "haxby": "run*.nii.gz", "hcp": "*.npy", "kirby21": "sub-*"}
LONGER = {"film": "*run-2*", "abide_study": "*5_rois_ho.1D"}  # not those on which the forecast of more lags was chosen


def mask_of(scan: Path) -> Path | None:
    return scan.with_name("mask.nii.gz") if scan.suffix == ".gz" else None


def one_step(scan: Path, dim: int | str = "auto") -> list[float]:
    """R² of plds and each baseline; the margin over the best of those; coverage at 1 and 5 steps."""
    fit = plds.fit(scan, mask=mask_of(scan), dim=dim, holdout=open_scan(scan).length // 5)
    scores = plds.predict(fit, scan=scan, steps=5).scores
    r2 = [values[0] for values in scores.r2.values()]
    return [*r2, r2[0] - max(r2[1:]), *scores.coverage[::4], scores.region_coverage[0]]


def low_passed(scan: Path, folder: Path) -> Path:
    """At a quarter of the highest frequency, by a fourth-order Butterworth filter run both ways."""
    Y = load_dataset([scan], Voxels(mask=mask_of(scan)), Cleaning(detrend=False)).data.Y
    np.save(path := folder / f"{scan.parent.name}.npy", signal.filtfilt(*signal.butter(4, 0.25), Y, axis=0))
    return path


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    scans = {name: sorted(Path(sys.argv[1], name).glob(pattern)) for name, pattern in (SETS | LONGER).items()}
    heading(
        "Scans",
        "d",
        "plds",
        "SVD + VAR",
        "AR(1)",
        "Last",
        "AR(4)",
        "VAR(3)",
        "Mean margin",
        "Worst",
        "Coverage",
        "5 steps",
        "Mask mean",
    )
    with tempfile.TemporaryDirectory() as folder:
        scans["one of each, low-passed"] = [low_passed(own[0], Path(folder)) for own in [*scans.values()][: len(SETS)]]
        for name, own in scans.items():
            for dim in sys.argv[2:] or ["auto"]:
                table = np.array([one_step(scan, dim) for scan in own])
                means, margins = table.mean(axis=0), table[:, 6]
                row(
                    f"{name} ({len(own)})",
                    dim,
                    *means[:6],
                    f"{margins.mean():+.3f}",
                    f"{margins.min():+.3f}",
                    *means[7:],
                )
