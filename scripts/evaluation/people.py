"""Test beds made of real people, where the truth is that an edge repeats, or that there is none. Tests use them too."""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import signal, stats

import plds_cli as plds
from plds_cli.inputs.scans.series import open_scan
from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import Graph
from scripts.evaluation.beds import DATA, FIRST_SEED, SET_ASIDE

HCP_PEOPLE = range(1, 31, 2)  # the method was chosen on the even numbers
RETEST = DATA / "retest"


def hcp(person: int, day: int = 1, volumes: int | None = None) -> Array:
    return np.load(DATA / f"hcp30/sub-{person:02d}_ses-{day}_dir-LR.npy")[:volumes].astype(float)


def nyu(count: int) -> list[Array]:
    """Scans of ABIDE's largest site that were set aside."""
    return [np.loadtxt(path) for path in sorted(DATA.glob("abide_study/NYU*"))[SET_ASIDE][:count]]


def graph_of(series: Array) -> Graph:
    return plds.fit(series, nodes="columns").graph


def group_graph(scans: Iterable[Array]) -> pd.DataFrame:
    """The population's graph.tsv, with nodes by number."""
    with tempfile.TemporaryDirectory() as folder:
        for k, series in enumerate(scans):
            np.save(Path(folder, f"sub-{k:03d}.npy"), series)
        plds.group(folder, Path(folder, "group"), nodes="columns")
        table = pd.read_csv(Path(folder, "group/graph.tsv"), sep="\t")
    return table.assign(**{end: table[end].str[5:].astype(int) for end in ("source", "target")})


def leads(table: pd.DataFrame) -> set[tuple[int, int]]:
    rows = table.query("kind == 'lagged' and supported == 1 and direction >= 0.9")
    return set(zip(rows["source"], rows["target"], strict=True))


def strangers(
    study: str, band_passed: bool, regions: int, count: int, method: Callable[[Array], Graph] = graph_of
) -> dict[str, float]:
    """The same regions of two people side by side. No edge between the two is real."""
    pattern, tr = {"hcp30": ("sub-*_ses-2_dir-RL*", 0.72), "kirby21": ("sub-*", 2.0)}[study]
    scans = [np.array(list(open_scan(path).volumes())) for path in sorted((DATA / study).glob(pattern))]
    live = np.flatnonzero(np.all([scan.std(axis=0) > 0 for scan in scans], axis=0))
    rng, tables = np.random.default_rng(FIRST_SEED), []
    for k in range(count):
        own = rng.choice(live, regions, replace=False)
        series = signal.detrend(np.hstack([scans[(k + step) % len(scans)][:, own] for step in (0, 3)]), axis=0)
        if band_passed:
            series = signal.sosfiltfilt(signal.butter(4, [0.01, 0.1], "band", fs=1 / tr, output="sos"), series, axis=0)
        tables.append(pd.DataFrame(method(series).columns()))
    rows = pd.concat(tables)
    between = (rows["source"] < regions) != (rows["target"] < regions)
    small = (rows["p"] < 0.05)[between].groupby(rows["kind"][between]).mean()
    return {"lagged": small["lagged"], "instant": small["instant"], "joining": between[rows["supported"] == 1].mean()}


def echo_bed(study: str, people: int, seed: int = FIRST_SEED) -> Iterable[Array]:
    """Eight regions from eight real people, under white noise. Pairs 0-1 and 2-3 share a further person's region at
    once, and pairs 4-5 and 6-7 share one with the second a volume late."""
    rng = np.random.default_rng(seed)
    pool = nyu(40) if study == "abide_study" else [hcp(person, volumes=300) for person in range(1, 31)]
    for _ in range(people):
        drawn = [pool[k][:, rng.choice(np.flatnonzero(pool[k].std(axis=0)))] for k in rng.permutation(len(pool))[:12]]
        regions = stats.zscore(np.column_stack(drawn))
        shared = np.repeat(regions[1:, 8:], 2, axis=1)
        shared[:, [5, 7]] = regions[:-1, 10:]
        yield regions[1:, :8] + shared + 0.5 * rng.standard_normal(shared.shape)


def surrogate(scan: Path, mask: Path, seed: int) -> nib.Nifti1Image:
    """The scan with random phases for each principal component. It keeps their maps and spectra, and has no delay."""
    image, inside = nib.load(scan), nib.load(mask).get_fdata() > 0
    values = image.get_fdata(dtype=np.float32)
    mean = values[inside].mean(axis=1, keepdims=True)
    maps, sizes, courses = np.linalg.svd(signal.detrend(values[inside]), full_matrices=False)
    waves = np.fft.rfft(courses)
    waves[:, 1:] *= np.exp(2j * np.pi * np.random.default_rng(seed).random(waves[:, 1:].shape))
    values[inside] = mean + maps * sizes @ np.fft.irfft(waves, courses.shape[1])
    return nib.Nifti1Image(values, image.affine, image.header, dtype=np.float32)


def retest_leads(first: int, folder: Path, maps: str = "auto") -> tuple[int, float]:
    """The leads of one run at d = 20, and the share of them that point the same way in the other, on the same maps."""
    options = {"mask": RETEST / "mask.nii.gz", "fwhm": 6}
    one = plds.fit(RETEST / f"run{first}.nii.gz", folder / f"{maps}{first}", dim=20, maps=maps, **options).graph
    other = plds.fit(RETEST / f"run{3 - first}.nii.gz", nodes=str(folder / f"{maps}{first}"), **options).graph
    drawn = (one.lead >= 0.9) & (one.lagged.q <= one.fdr)
    return int(drawn.sum()), float(np.mean(other.lead[drawn] > 0.5))


def surrogate_leads(seed: int) -> int:
    mask = RETEST / "mask.nii.gz"
    return plds.fit(surrogate(RETEST / "run1.nii.gz", mask, seed), mask=mask, dim=20, fwhm=6).info["leads"]


def rhyme(earlier: int = 0) -> list[Array]:
    """Eight regions and, last, the modelled response to the stimulus, which is moved `earlier` by so many volumes."""
    scans = [np.loadtxt(path, skiprows=1) for path in sorted(DATA.glob("rhyme/*.tsv"))]
    return [np.column_stack([scan[: len(scan) - earlier, :8], scan[earlier:, 8]]) for scan in scans]
