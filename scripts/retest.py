"""Subjects identified on test-retest region series, by every metric and by two peers. Usage: retest.py FOLDER"""

import logging
import sys
import tempfile
from functools import reduce
from pathlib import Path

import numpy as np
from nilearn.connectome import ConnectivityMeasure

import plds_cli as plds
from plds_cli.inputs.bids import subject_and_session
from plds_cli.inputs.dataset import load_dataset
from plds_cli.model.comparison.retest import Identification, identify
from plds_cli.options.groups import Cleaning, Voxels


def cell(found: Identification | None) -> str:
    return f"{found.correct} ({found.discriminability:.2f})" if found else "–"


def peers(scans: list[Path]) -> dict[str, Identification]:
    """nilearn's connectomes on the same cleaned series, compared by correlation distance."""
    datasets = [load_dataset([scan], Voxels(), Cleaning()) for scan in scans]
    common = reduce(np.intersect1d, [dataset.index for dataset in datasets])
    series, found = [dataset.data.Y[:, np.isin(dataset.index, common)] for dataset in datasets], {}
    for kind in ("correlation", "tangent"):
        edges = ConnectivityMeasure(kind=kind, vectorize=True, discard_diagonal=True).fit_transform(series)
        found[kind] = identify(
            1 - np.corrcoef(edges), *zip(*(subject_and_session(str(scan)) for scan in scans), strict=True), 1, 0
        )
    return found


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    scans = sorted(Path(sys.argv[1]).glob("sub-*"))
    dims = {
        "each scan's own d": "auto",
        f"the study's automatic d ({(auto := plds.select_dim(scans).dim)})": auto,
        "d = 20": 20,
    }
    columns = [plds.compare([plds.fit(scan, dim=d) for scan in scans]).identification for d in dims.values()]
    for column, d in list(zip(columns, dims.values(), strict=True))[1:]:
        with tempfile.TemporaryDirectory() as folder:
            plds.group(scans, folder, dim=d)
            column["connectivity, after `group`"] = plds.compare(sorted(Path(folder).glob("*.plds"))).identification[
                "connectivity"
            ]
    print(f"| Metric, of {len(scans)} | " + " | ".join(dims) + " |\n|---|---|---|---|")
    for metric in columns[-1]:
        print(f"| {metric} | " + " | ".join(cell(column.get(metric)) for column in columns) + " |")
    for kind, found in peers(scans).items():
        print(f"{kind}: {cell(found)}")
