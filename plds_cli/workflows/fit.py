"""`plds fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from plds_cli.inputs.scans.series import Scan, gathered
from plds_cli.options.commands import FitOptions
from plds_cli.options.config import configured
from plds_cli.results.fit import Fit
from plds_cli.results.staging import Destination
from plds_cli.steps.pipeline import fit_scans
from plds_cli.steps.read import as_list, files_named


def fit(
    scans: Scan | Sequence[Scan], output: str | Path | None = None, *, config: str | Path | None = None, **options: Any
) -> Fit:
    """Fit one scan, or several runs of one subject, and write the fit folder `output` if one is named.

    A scan is a path or a time × regions array. `options` are those of `plds fit`, with underscores.
    """
    with configured(FitOptions, config, options) as (chosen, warnings):
        scans = gathered(as_list(scans))
        inputs = [*(path for scan in scans for path in getattr(scan, "paths", [scan])), *files_named(chosen), config]
        destination = Destination.claim(output, "fit", chosen.overwrite, inputs) if output else None
        return fit_scans(scans, chosen, destination, warnings)
