"""The user's own labels and titles for networks, which overrule plds's."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.tables.records import has_columns, read_records
from plds_cli.model.networks.labels import ARTEFACT, NOISE, SIGNAL, Components
from plds_cli.results.fit import Fit
from plds_cli.results.measures import Measures
from plds_cli.results.text import write_columns

LABELS = {SIGNAL: SIGNAL, ARTEFACT: ARTEFACT, "artifact": ARTEFACT, NOISE: NOISE}
REASON = "labelled so by the user"


def _relabelled(
    components: Components | None, nodes: Sequence[str], artefacts: Sequence[bool], table: Path
) -> Components:
    """Return the components with each `label` and `title` that the table gives, by `name`."""
    if not (has_columns(table, "label") or has_columns(table, "title")):
        raise PldsError(f"{table} has no column label or title. Give it name, and one of those.")
    old = tuple(ARTEFACT if flag else SIGNAL for flag in artefacts)
    components = components or Components(np.full(len(nodes), np.nan), old, ("",) * len(nodes), {})
    labels, reasons, titles = list(components.labels), list(components.reasons), [""] * len(nodes)
    seen = set()
    for row in read_records(table, ("name",), {"network": "name"}):
        if (name := row["name"]) not in nodes or name in seen:
            trouble = "twice" if name in seen else f"but the networks are {', '.join(nodes[:3])}, ..."
            raise PldsError(f"{table} names {name!r}, {trouble} Correct that row.")
        k, label = nodes.index(name), LABELS.get(row.get("label", labels[nodes.index(name)]).lower())
        if label is None:
            raise PldsError(f"{table} labels {name} {row['label']!r}. Use signal, artefact or noise.")
        reasons[k], labels[k], titles[k] = reasons[k] if label == labels[k] else REASON, label, row.get("title", "")
        seen.add(name)
    return replace(components, labels=tuple(labels), reasons=tuple(reasons), titles=tuple(titles))


def relabelled_fit(fit: Fit, table: Path) -> Fit:
    components = _relabelled(fit.components, fit.node_names, [False] * fit.dim, table)
    counts = {label: components.labels.count(label) for label in (SIGNAL, ARTEFACT, NOISE)}
    return replace(fit, components=components, info=fit.info | {"labels": counts})


def relabelled_group(measures: Measures, table: Path) -> Measures:
    components = _relabelled(measures.components, measures.nodes, measures.artefacts.tolist(), table)
    return replace(measures, components=components, artefacts=components.artefacts)


def write_labels(path: Path, nodes: Sequence[str], components: Components) -> None:
    write_columns(
        path, {"name": nodes, "label": components.labels, "title": [title or None for title in components.titles]}
    )
