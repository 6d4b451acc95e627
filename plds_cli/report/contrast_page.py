"""The page of `contrast`."""

from plds_cli.options.commands import ContrastOptions
from plds_cli.report.html import render
from plds_cli.results.contrast import Contrast
from plds_cli.results.fit import Fit


def contrast_page(result: Contrast, first: Fit, options: ContrastOptions, warnings: list[str]) -> bytes:
    return render("base.html", title=result.meaning, warnings=warnings)
