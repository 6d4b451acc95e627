"""From a study's scans and its table of subjects to a linear model."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.discovery.participants import SESSION, Participants, coded, column_key, label
from plds_cli.model.core.records import Array
from plds_cli.model.population.contrast import Model
from plds_cli.options.commands import ContrastOptions

FEWEST_LEFT = 2  # degrees of freedom


@dataclass(frozen=True)
class StudyDesign:
    """A row of the model is the mean of a subject's scans, or within subjects, of those at one value."""

    model: Model
    scans: list[list[int]]  # behind each row
    subjects: list[str]  # of each row
    values: list[str]  # the effect in each row
    levels: list[str]  # none for a number
    within: bool

    def averaged(self, values: Array) -> Array:
        """From a row for each scan."""
        return np.stack([values[rows].mean(axis=0, dtype=np.float64) for rows in self.scans])


def _listed(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    return ", ".join(unique[:30]) + ", ..." * (len(unique) > 30)


def _cells(people: list[tuple[str, str | None]], table: Participants | None, name: str) -> list[str | None]:
    if column_key(name) == SESSION and any(session for _, session in people):
        return [session and label(session) for _, session in people]
    if table is None:
        raise UsageError(f"The scans do not give {name}. Name a table that has it with --design.")
    table.require(name)
    return [table.value(subject, session, name) for subject, session in people]


def _check(design: StudyDesign, source: object, wanted: list[str], covariates: list[Array]) -> None:
    model = design.model
    if model.freedom < FEWEST_LEFT:
        raise PldsError(
            f"{len(set(design.subjects))} subjects are too few for {wanted[0]} and {len(covariates)} covariate(s). "
            "Use more subjects, or fewer columns."
        )
    for k, name in enumerate(wanted[1:] if not design.within else [], start=1):
        columns = np.hstack(covariates[:k])
        if replace(model, covariates=columns).nuisance.shape[1] < columns.shape[1]:
            raise PldsError(f"{source}: the column {name} is collinear with {_listed(wanted[1:k])}. Leave it out.")
    if model.own.shape[1] < model.effect.shape[1]:
        others = _listed(wanted[1:]) or "the subjects"
        raise PldsError(f"{source}: {wanted[0]} is collinear with {others}. Adjust for fewer columns.")


def study_design(people: list[tuple[str, str | None]], options: ContrastOptions) -> StudyDesign:
    """`people` holds each scan's subject and session."""
    table, source = Participants.read(Path(options.design)) if options.design else None, options.design or "The study"
    wanted = [str(options.effect), *(name.strip() for name in options.adjust)]
    cells = [_cells(people, table, name) for name in wanted]
    complete = [k for k, own in enumerate(zip(*cells, strict=True)) if None not in own]
    if not complete:
        raise PldsError(
            f"{source} gives {_listed(wanted)} for none of the subjects, such as {people[0][0]}. Check its IDs."
        )
    if lacking := [people[k][0] for k in sorted(set(range(len(people))) - set(complete))]:
        log.warn(
            f"{source}: left out the scans that have no {' or no '.join(wanted)}, of subject(s) {_listed(lacking)}."
        )

    rows: dict[tuple[str, str], list[int]] = {}
    for k in complete:
        rows.setdefault((people[k][0], str(cells[0][k])), []).append(k)
    visits = Counter(subject for subject, _ in rows)
    if within := max(visits.values()) > 1:
        if single := [subject for subject, count in visits.items() if count == 1]:
            log.warn(
                f"{wanted[0]} is tested within subjects, so those with only one value are left out: {_listed(single)}."
            )
        rows = {key: own for key, own in rows.items() if visits[key[0]] > 1}
    subjects, values = map(list, zip(*rows, strict=True))
    effect, levels = coded(source, column_key(wanted[0]), values)
    used, sizes = [k for own in rows.values() for k in own], np.array([len(own) for own in rows.values()])
    covariates = [
        np.add.reduceat(coded(source, column_key(name), [str(own[k]) for k in used])[0], sizes.cumsum() - sizes)
        / sizes[:, None]
        for name, own in zip(wanted[1:], cells[1:], strict=True)
    ]
    blocks = np.unique(subjects, return_inverse=True)[1] if within else np.zeros(len(rows), int)
    model = Model(effect, np.hstack([np.zeros((len(rows), 0)), *covariates]), blocks)
    design = StudyDesign(model, list(rows.values()), subjects, values, levels, within)
    _check(design, source, wanted, covariates)
    return design
