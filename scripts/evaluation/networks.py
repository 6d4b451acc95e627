"""How true the networks are: their number, their z-values and their maps.

Usage: python -m scripts.evaluation.networks [PART ...]

The parts are dimension, tables, z, maps, retest and task. Their real runs were used to choose the frame.
"""

import logging
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, signal, stats

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.core.records import Array
from plds_cli.model.simulation import SPIKE_SHARE
from scripts.evaluation.beds import DATA, FIRST_SEED, Canvas
from scripts.evaluation.maps import ALPHAS, agreement
from scripts.evaluation.tables import heading, row

SEEDS, TR, BAND = range(FIRST_SEED, FIRST_SEED + 5), 2.0, (0.01, 0.1)
D, FWHM, BLURS_MM = 20, 6, (0, 4, 8)
EMPTY = 0.01  # a voxel is outside a planted network where the map is under this


def dimension(canvas: Canvas) -> None:
    heading("Planted", "auto", "`--method profile`")
    for d in (0, 4, 11, 18):
        found = []
        for seed in SEEDS:
            scan = canvas.realistic(seed, d or 11, gain=float(d > 0))[0]
            found.append([plds.select_dim(scan, mask=canvas.mask, method=how).dim for how in ("auto", "profile")])
        row(d, *(", ".join(map(str, dims)) for dims in zip(*found, strict=True)))


def repeated(first: Array, second: Array) -> int:
    """The directions that two runs share: principal angles under 45°, between their leading thirds of components."""
    spans = (np.linalg.svd(run, full_matrices=False)[2][: run.shape[1] // 3] for run in (first, second))
    return int((np.linalg.svd(next(spans) @ next(spans).T, compute_uv=False) ** 2 > 0.5).sum())


def tables(_: Canvas) -> None:
    """Each person's two days. Agreement is the mean squared cosine between the spans of d principal components."""
    found: dict[str, list] = {"auto": [], "profile": []}
    shared = []
    for path in sorted(DATA.glob("hcp30/sub-*_ses-1_dir-LR.npy")):
        days = path, path.with_name(path.name.replace("ses-1", "ses-2"))
        runs = [stats.zscore(signal.detrend(np.load(day).astype(float), axis=0)) for day in days]
        first, second = (np.linalg.svd(run, full_matrices=False)[2] for run in runs)
        shared.append(repeated(*runs))
        for method, own in found.items():
            d = plds.select_dim(path, method=method).dim
            own.append((d, np.square(first[:d] @ second[:d].T).sum() / d, d / len(first)))
    heading("hcp30", "Median d", "Least", "Most", "Agreement between days", "By chance")
    for method, own in found.items():
        d, agreement, chance = np.transpose(own)
        row(method, f"{np.median(d):g}", int(d.min()), int(d.max()), agreement.mean(), chance.mean())
    row("directions that repeat, of 22", f"{np.median(shared):g}", min(shared), max(shared), np.nan, np.nan)


def ideal(values: Array) -> Array:
    hz = np.fft.rfftfreq(values.shape[1], TR)
    return np.fft.irfft(np.fft.rfft(values) * ((hz >= BAND[0]) & (hz <= BAND[1])), values.shape[1])


def recursive(values: Array) -> Array:
    return signal.sosfiltfilt(signal.butter(4, BAND, "band", fs=1 / TR, output="sos"), values)


def z(canvas: Canvas) -> None:
    """The sd of z outside each planted network. The peer is the t of least squares on the same time courses."""
    heading("Data", "plds", "Least squares")
    for name, (through, spikes, fwhm) in {
        "plain": (np.asarray, SPIKE_SHARE, None),
        "`--fwhm 6`": (np.asarray, SPIKE_SHARE, 6),
        "ideal band-pass": (ideal, 0, None),
        "recursive band-pass": (recursive, 0, None),
        "spikes, then ideal band-pass": (ideal, SPIKE_SHARE, None),
        "spikes, then recursive band-pass": (recursive, SPIKE_SHARE, None),
    }.items():
        found = []
        for seed in SEEDS:
            scan, maps, _ = canvas.realistic(seed, spikes=spikes)
            values = 100 + through(np.asarray(nib.load(scan).dataobj)[canvas.inside] - 100.0)
            fit = plds.fit(canvas.save("filtered", values), mask=canvas.mask, dim=11, fwhm=fwhm)
            own, seen = match_columns(maps, fit.C).second, np.flatnonzero(fit.timeline.observed)
            X = np.column_stack([fit.states[seen], np.ones(len(seen)), seen])
            weights, left = np.linalg.lstsq(X, values.T[seen])[:2]
            t = weights.T / np.sqrt(np.outer(left / (len(X) - X.shape[1]), np.linalg.inv(X.T @ X).diagonal()))
            found.append([fit.zmaps[:, own][maps < EMPTY].std(), np.nan if fwhm else t[:, own][maps < EMPTY].std()])
        row(name, *np.mean(found, axis=0))


def plds_maps(scan: Path, mask: Path) -> Array:
    fit = plds.fit(scan, mask=mask, dim=D, fwhm=FWHM)
    return fit.space.fill(fit.index, fit.C)


def canica_maps(scan: Path, mask: Path) -> Array:
    from nilearn.decomposition import CanICA

    ica = CanICA(n_components=D, mask=mask, smoothing_fwhm=FWHM, random_state=0, threshold=None)
    return ica.fit(scan).components_img_.get_fdata()


def dict_learning_maps(scan: Path, mask: Path, alpha: float) -> Array:
    from nilearn.decomposition import DictLearning

    model = DictLearning(n_components=D, mask=mask, smoothing_fwhm=FWHM, alpha=alpha, random_state=0)
    return model.fit(scan).components_img_.get_fdata()


# At its default alpha, DictLearning finds no map in half of a run.
METHODS = {"plds": plds_maps, "CanICA": canica_maps}
METHODS |= {f"DictLearning, alpha {alpha}": partial(dict_learning_maps, alpha=alpha) for alpha in ALPHAS[:-1]}


def maps(canvas: Canvas) -> None:
    smith, runs = nib.load(DATA / "atlases/smith_rsn10.nii.gz").get_fdata(), ("rest", "localizer", "feedback")
    heading("Method", "Measure", "Best blur, mm", *runs, "Mean", "Mean without blur")
    for name, method in METHODS.items():
        found = np.empty((2, len(BLURS_MM), len(runs)))
        for k, run in enumerate(runs):
            scan, mask = (DATA / "wholebrain" / run / file for file in ("bold.nii.gz", "mask.nii.gz"))
            image, inside = nib.load(scan), nib.load(mask).get_fdata() > 0
            half, fitted = image.shape[3] // 2, [method(scan, mask)]
            for part in (slice(half), slice(half, None)):
                image.slicer[..., part].to_filename(path := canvas.folder / "half.nii")
                fitted.append(method(path, mask))
            for j, mm in enumerate(BLURS_MM):
                sd = (*(mm / np.array(image.header.get_zooms()[:3])), 0)
                whole, *halves = (ndimage.gaussian_filter(each, sd)[inside] for each in fitted)
                found[:, j, k] = agreement(smith[inside], whole), agreement(*halves)
        for measure, own in zip(("r with Smith's ten", "split-half r"), found, strict=True):
            best = own.mean(axis=1).argmax()
            row(name, measure, BLURS_MM[best], *own[best], f"{own[best].mean():.3f}", f"{own[0].mean():.3f}")


def retest(_: Canvas) -> None:
    """The maps of two runs of one person."""
    mask = DATA / "retest/mask.nii.gz"
    inside, zooms = nib.load(mask).get_fdata() > 0, np.array(nib.load(mask).header.get_zooms()[:3])
    heading("r between runs", *(f"Blur of {mm} mm" for mm in BLURS_MM))
    for name, method in METHODS.items():
        runs = [method(DATA / f"retest/run{k}.nii.gz", mask) for k in (1, 2)]
        blurred = ([ndimage.gaussian_filter(run, (*(mm / zooms), 0))[inside] for run in runs] for mm in BLURS_MM)
        row(name, *(float(agreement(*pair)) for pair in blurred))


def task(_: Canvas) -> None:
    """The networks matched to Smith's three visual maps, against all the stimuli under SPM's response."""
    from nilearn.glm.first_level import compute_regressor

    scan, mask, events = (DATA / "wholebrain/localizer" / file for file in ("bold.nii.gz", "mask.nii.gz", "events.tsv"))
    inside, (onsets, durations) = nib.load(mask).get_fdata() > 0, np.loadtxt(events, skiprows=1, usecols=(0, 1)).T
    Y = stats.zscore(signal.detrend(nib.load(scan).get_fdata()[inside]), axis=1)
    stimuli = compute_regressor((onsets, durations, np.ones(len(onsets))), "spm", TR * np.arange(Y.shape[1]))[0][:, 0]
    smith = nib.load(DATA / "atlases/smith_rsn10.nii.gz").get_fdata()[inside]
    heading("r with the task", "Medial visual", "Polar visual", "Lateral visual")
    for name, method in METHODS.items():
        C = method(scan, mask)[inside]
        series = np.linalg.lstsq(C, np.nan_to_num(Y))[0][match_columns(smith, C).second[:3]]
        row(name, *np.abs(np.corrcoef(stimuli, series)[0, 1:]))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (dimension, tables, z, maps, retest, task)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Canvas(Path(folder)))
