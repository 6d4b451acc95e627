"""Write a fit, and the extras that its options ask for."""

from pathlib import Path

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.options.commands import ScanOptions
from plds_cli.results import names
from plds_cli.results.fit import Fit
from plds_cli.results.fit_folder import write_fit, write_report
from plds_cli.results.melodic import write_melodic
from plds_cli.results.staging import Destination, replacing


def write_extras(folder: Path, fit: Fit, options: ScanOptions) -> None:
    if options.melodic:
        with replacing(folder / names.MELODIC) as stage:
            write_melodic(stage, fit)
    if options.report:
        from plds_cli.report.fit_page import fit_page

        try:
            page = fit_page(fit)
        except PldsError as error:  # a file that another package should ship
            log.warn(f"The fit is kept, but has no report. {error}")
        else:
            write_report(folder, fit, page)


def write(fit: Fit, destination: Destination, options: ScanOptions) -> None:
    with destination.staged() as folder:
        write_fit(folder, fit)
        if fit.sweep:
            from plds_cli.report.charts import save, sweep_chart

            save(sweep_chart(fit.sweep), folder / names.SWEEP_PLOT)
        write_extras(folder, fit, options)
