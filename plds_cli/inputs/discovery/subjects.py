"""Whose scan is whose."""

from collections.abc import Sequence
from pathlib import Path

from plds_cli.errors import PldsError
from plds_cli.inputs.files import scan_name
from plds_cli.inputs.tables.records import has_columns, read_records

ALIASES = dict.fromkeys(("participant_id", "participant", "subject_id", "sub"), "subject") | dict.fromkeys(
    ("session_id", "ses", "visit"), "session"
)


def _parts(name: str) -> list[str]:
    """The folders and the bare name of a fit or a scan."""
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".", "..", "model.h5")] or [""]
    return [*parts[:-1], scan_name(parts[-1].removesuffix(".plds"))]


def _agreement(first: list[str], second: list[str]) -> int:
    """How many parts agree, counted from the end."""
    differs = [a != b for a, b in zip(first[::-1], second[::-1], strict=False)]
    return [*differs, True].index(True)


def read_subjects(table: Path, paths: Sequence[Sequence[str]]) -> list[tuple[str, str | None]]:
    """The subject and session of each fit, which goes by any of its `paths`. The most specific row counts."""
    from_manifest = {} if has_columns(table, "fit") else {"scan": "fit"}
    rows = read_records(table, ("fit", "subject"), ALIASES | from_manifest)
    by_name: dict[str, list[tuple[list[str], dict[str, str]]]] = {}
    for row in rows:
        by_name.setdefault((key := _parts(row["fit"]))[-1], []).append((key, row))
    matched = []
    for known_as in paths:
        name_parts = [_parts(path) for path in known_as]
        scored = [(_agreement(key, parts), row) for parts in name_parts for key, row in by_name.get(parts[-1], [])]
        if not scored:
            raise PldsError(f"{table} has no row for {known_as[0]}. Add one with fit = {name_parts[0][-1]}.")
        most = max(score for score, _ in scored)
        best = {(row["subject"], row.get("session")) for score, row in scored if score == most}
        if len(best) > 1:
            raise PldsError(
                f"{table} has rows that disagree about {known_as[0]}. Keep one, or add folders to the names."
            )
        matched.append(best.pop())
    return matched
