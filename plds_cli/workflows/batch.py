"""`plds batch`."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.imaging.bids import confounds_beside
from plds_cli.imaging.files import check_file, checksum, companions, distinct_names, is_table
from plds_cli.imaging.scans import open_scan, repetition_time
from plds_cli.imaging.study import FILE_COLUMNS, Member, find_members, is_bids
from plds_cli.options.commands import BatchOptions, FitOptions
from plds_cli.options.declare import flag
from plds_cli.options.groups import AUTO, Cleaning
from plds_cli.results import names
from plds_cli.results.fit import load_fit
from plds_cli.results.staging import Destination, OutputExistsError, replacing
from plds_cli.results.study import DONE, SKIPPED, Ledger, Outcome, outcome, read_info, write_bids_copies
from plds_cli.results.text import plain
from plds_cli.workflows.assembly import write_extras, write_products
from plds_cli.workflows.config import configured
from plds_cli.workflows.fit import as_list, files_named, fit_scans
from plds_cli.workflows.members import Job, announce, choices, make_jobs, page_comparison, study_dimension
from plds_cli.workflows.workers import Workers, start_workers

# Files are compared by their content, and these options do not change a fit.
NOT_COMPARED = ("threads", "overwrite", "report", "melodic", *FILE_COLUMNS)


def _claim_names(members: list[Member], ledger: Ledger) -> list[str]:
    """A name belongs to the first scan that asked for it, in any process, for as long as that scan exists."""
    owned, result = ledger.owners(), []
    options = [choices(member) for member in members]
    for member, wanted, others in zip(members, distinct_names(options), options, strict=True):
        scan = str(member.scan)
        digest = hashlib.sha256(scan.encode("utf-8", "surrogateescape")).hexdigest()[:8]
        for name in (owned.get(scan, wanted), *others[1:], f"{wanted}_{digest}"):
            owner = ledger.agree(f"name-{name}", scan)
            if owner != scan and not Path(owner).exists():
                ledger.put(f"name-{name}", owner := scan)
            if owner == scan:
                break
        result.append(name)
    return result


def _difference(job: Job, info: dict[str, Any]) -> str | None:
    """How a finished fit differs from what is asked now."""
    asked = plain(asdict(job.options))
    for item in fields(FitOptions):
        if item.name not in NOT_COMPARED and info["options"].get(item.name, plain(item.default)) != asked[item.name]:
            return f"another {flag(item.name)} ({info['options'].get(item.name)})"
    files = [job.member.scan, *map(Path, files_named(job.options))]
    files += [confounds_beside(job.member.scan)] if job.options.confounds == (AUTO,) else []
    for file in files:
        check_file(file, allow_empty=True)
    stored = {entry["sha256"] for entry in info["inputs"]}
    if {checksum(part) for file in files for part in companions(file)} != stored:
        return "other input files"
    now = job.known | (
        {} if is_table(job.member.scan) else {"tr": repetition_time(open_scan(job.member.scan), job.options.tr)}
    )
    return next((f"another {key} ({info[key]})" for key, value in now.items() if value and value != info[key]), None)


def _add_products(job: Job) -> None:
    """A report or a MELODIC folder that is asked for now needs no new fit."""
    wanted = {"report": names.REPORT, "melodic": names.MELODIC}
    missing = {key: getattr(job.options, key) and not (job.folder / name).exists() for key, name in wanted.items()}
    if any(missing.values()):
        write_extras(job.folder, load_fit(job.folder), replace(job.options, **missing))


def _finished(job: Job) -> dict[str, Any]:
    info = read_info(job.folder) or {}
    if not (job.folder / names.MODEL).exists():
        raise PldsError(f"{job.folder} has lost its {names.MODEL}. Add --overwrite to fit it again.")
    if difference := _difference(job, info):
        raise PldsError(f"{job.folder} was fitted with {difference}. Add --overwrite to redo it, or choose another -o.")
    _add_products(job)
    return info


def _fit_one(job: Job) -> Outcome:
    options, scan = job.options, job.member.scan
    try:
        destination = Destination.claim(job.folder, "fit", options.overwrite, [scan, *files_named(options)])
        with log.collect_warnings() as warnings:
            fit = fit_scans([scan], options, warnings, **job.known)
        with destination.staged() as folder:
            write_products(folder, fit, options)
        status, info = DONE, fit.info
    except OutputExistsError:
        status, info = SKIPPED, _finished(job)
    if is_bids(job.member):
        write_bids_copies(job.folder.parent, job.name, scan, info)
    return outcome(job.name, scan, status, info)


def _shared_dimension(jobs: list[Job], options: BatchOptions, workers: Workers, ledger: Ledger) -> int | str:
    """The folder keeps its d for as long as the cleaning is the same, so that scans added later are comparable."""
    settings = [getattr(options, item.name) for item in fields(Cleaning) if item.name not in FILE_COLUMNS]
    settings += [options.mask and checksum(Path(options.mask)), options.holdout, options.observations]
    key = "dim-" + hashlib.sha256(repr(settings).encode()).hexdigest()[:12]
    found = None if ledger.get(key) else study_dimension(jobs, workers)
    agreed = ledger.agree(key, found) if found else ledger.get(key)
    if agreed != found:
        log.info(f"Using d = {agreed}, which was chosen for {ledger.folder} before. Set another with -d.")
    return agreed or AUTO


def batch(
    sources: str | Path | Sequence[str | Path], output: str | Path, *, config: str | Path | None = None, **options: Any
) -> list[Outcome]:
    """Fit every scan of a study into the folder `output`, and return their rows of `summary.tsv`.

    A scan that fails has the status "failed" and raises nothing. `options` are those of `plds batch`.
    """
    with configured(BatchOptions, config, options) as (chosen, warnings):
        members, folder = find_members(as_list(sources), chosen), Path(output)
        make_jobs(members, [""] * len(members), chosen, folder)  # wrong usage must show before the folder is made
        with start_workers(chosen, len(members)) as workers:
            ledger = Ledger.open(folder)
            jobs, rows = make_jobs(members, _claim_names(members, ledger), chosen, folder), []
            if chosen.dim == AUTO:
                dim = _shared_dimension(jobs, chosen, workers, ledger)
                jobs = [replace(job, options=replace(job.options, dim=dim)) for job in jobs]
            try:
                for job, row in zip(jobs, workers.map(_fit_one, jobs), strict=True):
                    rows.append(job.failed(row) if isinstance(row, PldsError) else row)
                    ledger.put(f"outcome-{job.name}", rows[-1])
                    announce(rows[-1], len(rows), len(jobs))
            finally:
                everything = ledger.write_summary() if rows else []

        from plds_cli.report.study_page import study_page

        listed = [row | {"folder": folder / names.fit_folder(row["name"])} for row in everything]
        page = study_page("Study", folder, listed, page_comparison(folder, everything, False), warnings)
        with replacing(folder / names.REPORT) as file:
            file.write_bytes(page)
        return rows
