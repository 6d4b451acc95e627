"""Do states line up with a task, and do they beat one state at rest? Usage: real_states.py DATA_FOLDER"""

import logging
import sys
from pathlib import Path

import numpy as np
from sklearn.metrics import normalized_mutual_info_score

import plds_cli as plds
from plds_cli.results.states import States

MODELS = ("ihmm-var", "ihmm-cov", "sticky-var", "var-mixture", "slds", "rslds")
FIT, SHUFFLES = {"dim": 8, "rotation": "varimax", "outliers": "none"}, 999


def gain(found: States) -> str:
    rival = found.held_out_table()[-1]
    return f"{rival['gain']:+.2f} ± {rival['gain_se']:.2f}"


def line_up(labels: np.ndarray, task: np.ndarray) -> str:
    """Mutual information with task and rest, and its p-value when each run's states are shifted in time."""
    rng, found = np.random.default_rng(0), normalized_mutual_info_score(task.ravel(), labels)
    shifted = ([np.roll(run, rng.integers(len(run))) for run in labels.reshape(task.shape)] for _ in range(SHUFFLES))
    as_good = sum(normalized_mutual_info_score(task.ravel(), np.ravel(runs)) >= found for runs in shifted)
    return f"{found:.3f} | {(1 + as_good) / (1 + SHUFFLES):.3f}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    haxby, hcp = Path(sys.argv[1], "haxby"), Path(sys.argv[1], "hcp")
    fit = plds.fit(sorted(haxby.glob("run*.nii.gz")), mask=haxby / "mask.nii.gz", **FIT)
    task = (np.loadtxt(haxby / "attributes_literal.txt", str)[:, 0] != "rest").reshape(len(fit.timeline.lengths), -1)
    print("| Model | States | Mutual information with task | p | Held-out gain |\n|---|---|---|---|---|")
    for model in MODELS:
        found = plds.states(fit, model=model)
        print(f"| {model} | {found.count} | {line_up(found.labels, task)} | {gain(found)} |", flush=True)
    fits = [plds.fit(scan, **FIT) for scan in sorted(hcp.glob("*.npy"))]
    print("\n| Model | " + " | ".join(fit.info["name"][:6] for fit in fits) + " |\n" + "|---" * (1 + len(fits)) + "|")
    for model in MODELS:
        results = [plds.states(fit, model=model) for fit in fits]
        print(f"| {model} | " + " | ".join(f"{found.count}: {gain(found)}" for found in results) + " |", flush=True)
