"""What `batch` and `group` say, and keep, of the files that they found."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import confounds_beside, entities
from plds_cli.inputs.discovery.account import census
from plds_cli.inputs.discovery.members import Members
from plds_cli.inputs.regressors.pairing import is_search
from plds_cli.options.declare import each_of
from plds_cli.options.groups import AUTO
from plds_cli.results import names
from plds_cli.results.staging import replacing
from plds_cli.results.text import read_columns, write_records
from plds_cli.study.jobs import Job

USED, PASSED, NOT_FOUND = "used", "passed over", "not found"


def _confounds(job: Job) -> str:
    if job.options.confounds != (AUTO,):
        return ", ".join(job.options.confounds)
    with suppress(PldsError):
        return str(confounds_beside(job.member.scan))
    return NOT_FOUND


def _used(job: Job) -> dict[str, Any]:
    member, inputs = job.member, job.options.inputs
    return {
        "file": str(member.scan),
        "status": USED,
        "reason": None,
        "subject": member.subject,
        "session": member.session,
        "task": entities(member.scan).get("task"),
        "mask": ", ".join(each_of(job.options.mask)) or None,
        "confounds": _confounds(job) or None,
        "events": NOT_FOUND if is_search(inputs) else ", ".join(inputs) or None,
    }


def found_rows(members: Members, jobs: Sequence[Job]) -> list[dict[str, Any]]:
    """Return the rows of `found.tsv`, after telling of them in a line or two."""
    rows, passed = list(map(_used, jobs)), members.account.passed
    log.info(census(*([row[key] for row in rows] for key in ("subject", "session", "task"))))
    if passed:
        log.info(f"Passed over {len(passed)} file(s), which {names.FOUND} lists ({members.account.summary()}).")
    blank = dict.fromkeys(rows[0])
    return rows + [blank | {"file": str(path), "status": PASSED, "reason": reason} for path, reason in passed.items()]


def write_found(folder: Path, rows: list[dict[str, Any]]) -> None:
    """The scans that earlier calls fitted into this folder stay listed."""
    path, by_file = folder / names.FOUND, {row["file"]: row for row in rows}
    earlier = read_columns(path, None) if path.exists() else {}
    if earlier and list(earlier) != list(rows[0]):
        log.warn(f"{path} was not made by plds, so it was left alone.")
        return
    for row in (dict(zip(earlier, cells, strict=True)) for cells in zip(*earlier.values(), strict=True)):
        if row["status"] == USED and by_file.get(row["file"], {}).get("status") != USED:
            by_file[row["file"]] = row
    with replacing(path) as file:
        write_records(file, list(by_file.values()))
