"""`plds compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from plds_cli.errors import PldsError, UsageError
from plds_cli.options.commands import CompareOptions
from plds_cli.options.config import configured
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.comparison import Comparison, write_comparison
from plds_cli.results.fit import Fit
from plds_cli.results.measures import fit_folders
from plds_cli.results.model_file import load_fit
from plds_cli.results.ownership import made_by
from plds_cli.results.staging import Destination
from plds_cli.results.text import provenance, write_json
from plds_cli.steps.read import as_list
from plds_cli.study.comparing import compare_entries
from plds_cli.study.entries import group_entries, read_entry


def _batch_fits(item: Fit | str | Path) -> list[Path]:
    """Return the fits in a batch's folder. Anything else holds none."""
    if isinstance(item, Fit) or made_by(Path(item), "group") or made_by(Path(item), "fit"):
        return []
    if not (found := fit_folders(Path(item))) and Path(item, names.LEDGER).is_dir():
        raise PldsError(f"The batch {item} has no finished fit. Its {names.SUMMARY} gives the reasons.")
    return found


@takes(CompareOptions)
def compare(
    fits: Sequence[Fit | str | Path],
    output: str | Path | None = None,
    *,
    config: str | Path | None = None,
    **options: Any,
) -> Comparison:
    """Compare all pairs of fits, and where subjects are known, test whether they are recognised.

    Parameters
    ----------
    fits : list of Fit or of paths
        The folder of a group or a batch stands for all its scans.
    output : path, optional
        The folder to write. Without one, nothing is written.

    Returns
    -------
    Comparison
        `distances` has a square matrix for each metric, in the order of `fits`.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scans = plds.simulate("sim", n_subjects=1, n_sessions=2, dim=3, volumes=100)
    >>> found = plds.compare([plds.fit(scan, dim=3) for scan in scans])
    >>> found.distances[found.metric].shape
    (2, 2)
    """
    with configured(CompareOptions, config, options) as (chosen, warnings):
        fits = [each for item in as_list(fits) for each in _batch_fits(item) or [item]]
        is_group = [not isinstance(item, Fit) and made_by(Path(item), "group") for item in fits]
        if len(fits) < 2 and not any(is_group):
            raise UsageError("A comparison needs at least two fits.")
        inputs = [*fits, chosen.subjects, config]
        destination = Destination.claim(output, "compare", chosen.overwrite, inputs) if output else None
        entries = [
            entry
            for item, whole in zip(fits, is_group, strict=True)
            for entry in (group_entries(Path(str(item))) if whole else [read_entry(item)])
        ]
        result = compare_entries(entries, chosen)
        if destination:
            from plds_cli.report.charts import heat_map, save
            from plds_cli.report.matched_maps import matched_maps
            from plds_cli.report.study_page import study_page
            from plds_cli.results.study import quality

            rows = [
                {"name": name, "folder": e.path} | quality(e.info) for name, e in zip(result.fits, entries, strict=True)
            ]
            frames = [entry.info.get("frame") for entry in entries]
            own_maps = result.matched and len(fits) == 2 and (frames[0] is None or frames[0] != frames[1])
            both = [item if isinstance(item, Fit) else load_fit(item) for item in fits] if own_maps else []
            pairs = matched_maps(result, both) if both else None
            with destination.staged() as folder:
                write_comparison(folder, result)
                save(heat_map(result), folder / names.HEAT_MAP)
                page = study_page("Comparison", destination.path, rows, result, warnings, pairs=pairs)
                (folder / names.REPORT).write_bytes(page)
                write_json(folder / names.record("compare"), result.summary() | provenance(chosen, warnings))
        return result
