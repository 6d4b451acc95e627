"""What `plds predict` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.forecast.scoring import Scores


@dataclass(frozen=True)
class Prediction:
    """A forecast, or with `scores`, the one-step predictions of a scan. All is in the scan's own units."""

    mean: Array  # (volumes, p)
    sd: Array | None  # (volumes, p), for a forecast
    region: dict[str, Array]  # the columns of region.tsv
    level: float
    scores: Scores | None = None

    def summary(self) -> dict[str, Any]:
        if self.scores is None:
            return {"horizons": np.arange(1, len(self.mean) + 1), "level": self.level, "region": self.region}
        shown = ("horizons", "r2", "mse", "correlation", "coverage", "region_coverage", "volumes")
        return {name: getattr(self.scores, name) for name in shown} | {"level": self.level}
