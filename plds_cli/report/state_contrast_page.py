"""The page of `contrast` on a folder of states."""

import numpy as np

from plds_cli.options.commands import ContrastOptions
from plds_cli.report import sketches
from plds_cli.report.contrast_page import with_people
from plds_cli.report.html import render
from plds_cli.report.methods import state_contrast_methods
from plds_cli.results.state_contrast import MEASURES, StateContrast
from plds_cli.results.states import States

UNITS = {"occupancy": "effect on the share of volumes", "dwell": "effect, in volumes"}


def state_contrast_page(result: StateContrast, states: States, options: ContrastOptions, warnings: list[str]) -> bytes:
    columns, titles = result.columns(), result.titles()
    rows = [{key: values[k].item() for key, values in columns.items()} for k in range(len(titles))]
    tested = [row | {"k": k, "title": titles[k].capitalize()} for k, row in enumerate(rows) if np.isfinite(row["z"])]
    forests = [
        (
            words.capitalize(),
            UNITS[name],
            sketches.forest([row | {"title": f"State {row['state']}"} for row in tested if row["measure"] == name]),
        )
        for name, words in MEASURES.items()
    ]
    return render(
        "state_contrast.html",
        title=result.meaning,
        warnings=warnings,
        result=result,
        found=result.summary(),
        table=[list((row | {"supported": "yes" * row["supported"]}).values()) for row in rows],
        forests=forests,
        people=with_people(result, sorted(tested, key=lambda row: -abs(row["z"])), result.weights),
        methods=state_contrast_methods(result, states, options),
    )
