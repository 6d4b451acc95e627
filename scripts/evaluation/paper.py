"""Redraw the experiments of Chen et al. (2015). Usage: paper.py OUTPUT_FOLDER [DATA_FOLDER]

The simulations need no data. The similarity table and the HCP forecasts are made when DATA_FOLDER is given.
"""

import logging
import sys
from pathlib import Path

import numpy as np

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns, paper_distance
from plds_cli.model.simulation import System, paper_system
from plds_cli.report.charts import band_chart, panels, save, scores_chart
from plds_cli.report.palette import colour

PENALTIES, SEEDS, T, AHEAD = np.r_[0, 10.0 ** np.arange(-6, 5)], 5, 100, 5
RAW = {"detrend": False, "standardize": False}


def measured(system: System, Y: np.ndarray, fit: plds.Fit) -> list[float]:
    """The paper's distance to the true A and C, and the correlation of the forecast with the next volumes."""
    forecast = np.array([fit.C @ np.linalg.matrix_power(fit.A, h + 1) @ fit.states[-1] for h in range(AHEAD)])
    correlation = np.corrcoef(forecast.ravel(), (Y[T:] - fit.mean).ravel())[0, 1] if forecast.std() > 1e-12 else 0.0
    return [paper_distance(system.A, fit.A), paper_distance(system.C, fit.C), correlation]


def draw_matrices(system: System, fits: list[plds.Fit], target: Path) -> None:
    figure, axes = panels(6, 2.4)
    pairs = [(system.A, system.C)]
    for fit in fits:
        match = match_columns(system.C, fit.C)
        signs = np.sign(match.correlation)
        pairs.append(
            (fit.A[np.ix_(match.second, match.second)] * np.outer(signs, signs), fit.C[:, match.second] * signs)
        )
    for k, name in enumerate(("true", "unpenalised", "penalised")):
        for ax, matrix, letter in zip(axes[k::3], pairs[k], "AC", strict=True):
            ax.imshow(matrix, cmap="RdBu_r", vmin=-np.abs(matrix).max(), vmax=np.abs(matrix).max(), aspect="auto")
            ax.set(title=f"{letter}, {name}", xticks=[], yticks=[])
    save(figure, target)


def simulation(p: int, d: int, folder: Path) -> None:
    results, unrelated = [], []
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        system = paper_system(p, d, rng)
        Y = system.sample(T + AHEAD, 1, rng, burn_in=0)[1]
        fits = [plds.fit(Y[:T], config="paper", dim=d, lambda_a=x, lambda_c=x, **RAW) for x in PENALTIES]
        results.append([measured(system, Y, fit) for fit in fits])
        unrelated.append(paper_distance(system.A, paper_system(p, d, rng).A))
    means = np.mean(results, axis=0)
    figure, axes = panels(3, 4)
    for ax, values, label in zip(
        axes, means.T, ("distance to the true A", "distance to the true C", "forecast correlation"), strict=True
    ):
        ax.semilogx(PENALTIES[1:], np.minimum(values[1:], 3), "o-", color=colour(0), label="penalised")
        ax.axhline(values[0], color=colour(1), ls="--", label="unpenalised")
        ax.set(xlabel="lambda_a = lambda_c", ylabel=label)
    axes[0].axhline(np.mean(unrelated), color=colour(2), ls=":", label="an unrelated A")
    axes[0].legend(frameon=False)
    save(figure, folder / f"penalties_{p}.png")
    draw_matrices(system, [fits[0], fits[1 + int(means[1:, 0].argmin())]], folder / f"matrices_{p}.png")
    print(f"(p, d, T) = ({p}, {d}, {T}); an unrelated A is at {np.mean(unrelated):.2f}\npenalty, A, C, forecast")
    for penalty, row in zip(PENALTIES, means, strict=True):
        print(f"{penalty:8.0e}", *(f"{value:7.3f}" for value in row))


def real_data(data: Path, folder: Path) -> None:
    table = plds.compare(sorted(data.glob("paper/A??.txt")), folder / "similarity", overwrite=True)
    for i, j in zip(*np.triu_indices(len(table.fits), 1), strict=True):
        print(
            table.fits[i],
            table.fits[j],
            *(f"{metric} {values[i, j]:.3f}" for metric, values in table.distances.items()),
        )
    for scan in sorted(data.glob("hcp/*.npy")):
        fit = plds.fit(scan, config="paper", dim=20, holdout=200)
        rolling, whole = (plds.predict(fit, level=0.6, **how) for how in ({"scan": scan, "steps": 20}, {"steps": 200}))
        observed = rolling.region["observed"]
        save(scores_chart(rolling.scores, 0.6), folder / f"scores_{scan.stem}.png")
        save(
            band_chart(whole.region | {"observed": observed}, 0.6, "forecast from volume 1000"),
            folder / f"band_{scan.stem}.png",
        )
        inside = np.mean((whole.region["lower"] <= observed) & (observed <= whole.region["upper"]))
        r2 = {method: values[[0, 4, 19]].round(2).tolist() for method, values in rolling.scores.r2.items()}
        print(f"{scan.stem}: R² at 1, 5 and 20 steps {r2}; the 60% band holds {inside:.0%}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for size in ((300, 10), (10_000, 30)):
        simulation(*size, folder)
    if sys.argv[2:]:
        real_data(Path(sys.argv[2]), folder)
