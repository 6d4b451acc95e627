"""What `plds predict` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.model.core.records import Array
from plds_cli.model.forecast.scoring import Scores
from plds_cli.results.maps import MapWriter


@dataclass(frozen=True)
class Prediction:
    """A forecast, or with `scores`, the one-step predictions of a scan. All is in the scan's own units."""

    mean: Array  # (volumes, p)
    sd: Array | None  # (volumes, p), for a forecast
    region: dict[str, Array]  # the columns of region.tsv
    level: float
    scores: Scores | None = None
    voxels: MapWriter | None = None  # the columns of `mean`
    tr: float | None = None

    def img(self, sd: bool = False) -> Any:
        """Return the predicted volumes, or their `sd`, as an image of the scan's own kind."""
        values = self.sd if sd else self.mean
        if values is None or not self.voxels:
            raise PldsError("Only a forecast has an sd. The predictions of a scan have none.")
        return self.voxels.image(values.T, None, self.tr)

    def summary(self) -> dict[str, Any]:
        if self.scores is None:
            return {"horizons": np.arange(1, len(self.mean) + 1), "level": self.level, "region": self.region}
        shown: tuple[str, ...] = ("horizons", "r2", "mse", "correlation", "coverage", "region_coverage", "volumes")
        shown += ("bits_per_spike", "co_smoothing") * (self.scores.co_smoothing is not None)
        return {name: getattr(self.scores, name) for name in shown} | {"level": self.level}
