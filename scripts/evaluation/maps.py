"""Whether the default maps of real people look like anatomy and come back, beside dense maps and DictLearning's.

Usage: python -m scripts.evaluation.maps [PART ...]

The parts are hands, film, groups and stability. The method was chosen on the hands, the brains, and
the film's first four people.
"""

import logging
import sys
import warnings
from functools import partial
from typing import Any

import nibabel as nib
import numpy as np
from nilearn.image import resample_to_img

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.core.records import Array
from scripts.evaluation.beds import DATA, FIRST_SEED
from scripts.evaluation.tables import heading, row

HANDS, FILM, BRAINS = DATA / "hands", DATA / "film", DATA / "rest20"
KNOBS, NEAR_MM = np.array([[-38, -22, 56], [38, -22, 56]]), 16  # of the hands, in MNI space
ALPHAS = (1, 3, 10)  # of DictLearning, whose best is reported. Its default is the last.


def inside(maps: nib.Nifti1Image, mask: object) -> Array:
    return np.asarray(maps.get_fdata()[nib.load(mask).get_fdata() > 0])


def agreement(first: Array, second: Array) -> float:
    """The mean r of matched maps. One that is empty matches nothing."""
    return float(np.abs(np.nan_to_num(match_columns(first, second).correlation)).mean())


def dict_learning(scans: object, mask: object, d: int, fwhm: float | None, alpha: float) -> Array:
    from nilearn.decomposition import DictLearning

    model = DictLearning(n_components=d, mask=mask, smoothing_fwhm=fwhm, alpha=alpha, random_state=0)
    return inside(model.fit(scans).components_img_, mask)


def canica(scans: object, mask: object, d: int, fwhm: float | None) -> Array:
    from nilearn.decomposition import CanICA

    model = CanICA(n_components=d, mask=mask, smoothing_fwhm=fwhm, threshold=None, random_state=0)
    return inside(model.fit(scans).components_img_, mask)


def _knob_shares(C: Array, positions: Array) -> Array:
    near = np.linalg.norm(positions - KNOBS[:, None], axis=2) <= NEAR_MM
    return np.asarray((near @ np.square(C) / np.maximum(np.square(C).sum(axis=0), 1e-300)).max(axis=1))


def hands_fit(run: int, **options: object) -> plds.Fit:
    task = {"inputs": HANDS / "events.tsv", "difference": "right:left"}
    return plds.fit(HANDS / f"run{run}.nii.gz", mask=HANDS / "mask.nii.gz", **task, **options)


def hands_scores(fit: plds.Fit) -> tuple[int, Array, int, float]:
    """Its speckled `signal` maps, the best share near each knob, the signs of right:left, and the labelled share."""
    volumes, mask = fit.maps_img().get_fdata(), fit.img("mask").get_fdata() > 0
    pairs = []
    for axis in range(3):
        layers, within = np.moveaxis(volumes, axis, 0), np.moveaxis(mask, axis, 0)
        pairs.append([layers[:-1][both := within[:-1] & within[1:]], layers[1:][both]])
    first, second = map(np.vstack, zip(*pairs, strict=True))
    speckled = np.corrcoef(first.T, second.T).diagonal(fit.dim) < 0.5
    differences = fit.responses.weight[fit.responses.q[:, -1] <= fit.fdr, -1]
    return (
        int((speckled & (np.array(fit.components.labels) == "signal")).sum()),
        _knob_shares(fit.C, fit.space.positions(fit.index)),
        len(set(np.sign(differences))),
        float(fit.img("labels").get_fdata()[mask].astype(bool).mean()),
    )


def hands() -> None:
    heading(
        "Hands", "Least share near a knob", "r between runs", "Speckled `signal`", "Signs of right:left", "Labelled"
    )
    for maps in ("sparse", "dense"):
        runs = [hands_fit(run, maps=maps) for run in (1, 2)]
        speckled, knobs, signs, covered = zip(*map(hands_scores, runs), strict=True)
        row(maps, np.min(knobs), agreement(runs[0].C, runs[1].C), speckled, signs, min(covered))
    positions = runs[0].space.positions(runs[0].index)
    for alpha in ALPHAS:
        found = [dict_learning(HANDS / f"run{run}.nii.gz", HANDS / "mask.nii.gz", 16, 6, alpha) for run in (1, 2)]
        row(f"DictLearning, alpha {alpha}", np.min([_knob_shares(C, positions) for C in found]), agreement(*found))


def film() -> None:
    mask = FILM / "mask.nii.gz"
    scans = [nib.load(path).slicer[..., :300] for path in sorted(FILM.glob("sub-*"))]
    methods = {
        maps: lambda scan, maps=maps: plds.fit(scan, mask=mask, dim=11, maps=maps).C for maps in ("sparse", "dense")
    }
    methods |= {f"DictLearning, alpha {a}": partial(dict_learning, mask=mask, d=11, fwhm=None, alpha=a) for a in ALPHAS}
    heading("Film, r between a person's runs", "Chosen on", "Set aside")
    for name, method in methods.items():
        found = list(map(method, scans))
        row(name, *np.reshape(list(map(agreement, found[::2], found[1::2])), (2, -1)).mean(axis=1))


def _brains(scans: list, d: int, **options: object) -> plds.Group:
    return plds.group(scans, mask=BRAINS / "mask.nii.gz", dim=d, **options)


def _weights(group: plds.Group) -> Array:
    """The same-volume weights, as a symmetric matrix."""
    edges, weights = group.numbered_edges(), np.zeros((group.dim, group.dim))
    instant = edges["kind"] == "instant"
    weights[edges["source"][instant], edges["target"][instant]] = edges["weight"][instant]
    return weights + weights.T


def _between(first: plds.Group, second: plds.Group) -> tuple[float, float]:
    match, pairs = match_columns(first.C, second.C), np.tril_indices(first.dim, -1)
    ours, theirs = (
        _weights(first)[np.ix_(match.first, match.first)],
        _weights(second)[np.ix_(match.second, match.second)],
    )
    signs = np.outer(np.sign(match.correlation), np.sign(match.correlation))
    return agreement(first.C, second.C), np.corrcoef(ours[pairs], (signs * theirs)[pairs])[0, 1]


def groups() -> None:
    """The scans are smooth already, so the peers do not smooth them."""
    scans, mask = sorted(BRAINS.glob("sub-*")), BRAINS / "mask.nii.gz"
    smith = inside(resample_to_img(DATA / "atlases/smith_rsn10.nii.gz", mask), mask)
    orders = (np.random.default_rng(seed).permutation(scans) for seed in range(FIRST_SEED, FIRST_SEED + 3))
    splits = [[list(half) for half in np.split(order, 2)] for order in orders]
    heading("Two groups of ten", "Maps at d = 20", "Same-volume weights", "Maps at d = 40", "All 20 with Smith's ten")
    for maps in ("sparse", "dense"):
        low, high = (
            np.mean([_between(*(_brains(half, d, maps=maps) for half in split)) for split in splits], axis=0)
            for d in (20, 40)
        )
        row(maps, *low, high[0], agreement(smith, _brains(scans, 20, maps=maps).C))
    peers = {f"DictLearning, alpha {alpha}": partial(dict_learning, alpha=alpha) for alpha in ALPHAS} | {
        "CanICA": canica
    }
    for name, peer in peers.items():
        low, high = (
            np.mean([agreement(*(peer(half, mask, d, None) for half in split)) for split in splits]) for d in (20, 40)
        )
        row(name, low, np.nan, high, agreement(smith, peer(scans, mask, 20, None)))


def brain_edges(splits: int = 3) -> tuple[int, int, float]:
    """The same-volume edges of the twenty brains at d = 20: the supported ones, and those of the plain test.

    Last is the share of ten people's supported edges that have the same sign and a plain p under 0.05 in the other ten.
    """

    def instant(group: plds.Group) -> Any:
        table = group.graph_table().query("kind == 'instant'")
        return table.set_index(table[["source", "target"]].apply(frozenset, axis=1))

    scans, back = sorted(BRAINS.glob("sub-*")), []
    for seed in range(FIRST_SEED, FIRST_SEED + splits):
        first, second = map(list, np.split(np.random.default_rng(seed).permutation(scans), 2))
        ours = instant(group := _brains(first, 20)).query("supported == 1")
        theirs = instant(_brains(second, 20, nodes=group)).loc[ours.index]
        back += ((theirs["p_plain"] < 0.05) & (theirs["weight"] * ours["weight"] > 0)).tolist()
    whole = instant(_brains(scans, 20))
    return int(whole["supported"].sum()), int((whole["q_plain"] <= 0.05).sum()), float(np.mean(back))


def reordered(d: int) -> tuple[float, float]:
    """Against the same scans in another order and in single precision: the worst map's r, and the edges in common."""
    images = [nib.load(path) for path in sorted(BRAINS.glob("sub-*"))]
    images = [nib.Nifti1Image(np.asarray(each.dataobj), each.affine, each.header) for each in images]  # with no names
    first = _brains(images, d)
    second = _brains([images[k] for k in np.random.default_rng(FIRST_SEED).permutation(20)], d, precision="single")
    ours, theirs = (group.graph_table()["supported"] > 0 for group in (first, second))
    return np.corrcoef(first.C.T, second.C.T).diagonal(d).min(), (ours & theirs).sum() / (ours | theirs).sum()


def stability() -> None:
    heading("Another order and precision", "Worst map's r", "Supported edges in common")
    for d in (20, 40):
        worst, edges = reordered(d)
        row(f"d = {d}", f"{worst:.4f}", edges)
    scans = sorted(BRAINS.glob("sub-*"))
    group, stay, turned = _brains(scans, 20), [], 0
    for k in range(len(scans)):
        others = _brains(scans[:k] + scans[k + 1 :], 20)
        match = match_columns(group.C, others.C)
        before, after = (each.components_table()["label"].to_numpy() for each in (group, others))
        stay.append(int((same := match.correlation >= 0.9).sum()))
        turned += (before[match.first] != after[match.second])[same].sum()
    heading("One person leaves", "Maps that stay at r 0.9: mean", "Least", "Of those, labels that turn")
    row("d = 20", float(np.mean(stay)), min(stay), f"{turned} of {sum(stay)}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (hands, film, groups, stability)}
    for name in sys.argv[1:] or parts:
        parts[name]()
