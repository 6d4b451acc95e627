"""What every input file goes through first: is it there, what is it called, what does its text say."""

import codecs
import gzip
import hashlib
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from plds_cli.errors import PldsError

TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".1d", ".npy")
_SUFFIX = re.compile(
    r"((\.(dtseries|ptseries))?\.nii|(\.(func|time))?\.gii|\.(hdr|img|mgz|mgh|head|brik|tsv|csv|txt|1d|npy))(\.gz)?$",
    re.IGNORECASE,
)
_POINTERS = {
    b"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with 'git lfs pull'",
    b"/annex/objects/": "a git-annex pointer, not the data. Fetch it with 'datalad get' or 'git annex get'",
}


def scan_name(path: str | Path) -> str:
    """The file's name without its format's suffixes."""
    return _SUFFIX.sub("", Path(path).name) or "scan"


def name_choices(path: str | Path, name: str) -> list[str]:
    """`name`, then `name` with more and more of the folders of `path` in front."""
    folders = Path(os.path.abspath(path)).parent.parts[1:]
    return ["_".join([*folders[len(folders) - n :], name]) for n in range(len(folders) + 1)]


def distinct_names(choices: list[list[str]]) -> list[str]:
    """For each item, the first of its choices that no other item has; else the first, numbered."""
    counts = Counter(name for own in choices for name in set(own))
    return [next((n for n in own if counts[n] == 1), f"{own[0]}_{i + 1}") for i, own in enumerate(choices)]


def has_scan_suffix(path: Path) -> bool:
    return _SUFFIX.search(path.name) is not None


def is_table(path: str | Path) -> bool:
    return str(path).lower().removesuffix(".gz").endswith(TABLE_SUFFIXES)


def check_file(path: Path, allow_empty: bool = False) -> None:
    if path.is_symlink() and not path.exists():
        target = str(path.readlink())
        fix = "Fetch it with 'datalad get' or 'git annex get'" if "annex" in target else "Restore what it points to"
        raise PldsError(f"{path} is a broken symbolic link to {target}. {fix}.")
    if not path.exists():
        raise PldsError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise PldsError(f"{path} is a {'folder' if path.is_dir() else 'device or pipe'}, not a file. Name a file.")
    try:
        with path.open("rb") as file:
            start = file.read(200)
    except OSError as error:
        raise PldsError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from error
    if not start and not allow_empty:
        raise PldsError(f"{path} is empty (0 bytes). Copy or make it again.")
    for mark, meaning in _POINTERS.items():
        if mark in start.split(b"\n")[0]:
            raise PldsError(f"{path} is {meaning}.")


def gzip_module() -> Any:
    """isal is about twice as fast as zlib, but has no wheel for some machines."""
    try:
        from isal import igzip
    except ImportError:
        return gzip
    return igzip


def companions(path: Path) -> list[Path]:
    """The file and, for the formats that keep header and data apart, its partner."""
    if not re.search(r"\.(hdr|img|head|brik)(\.gz)?$", path.name, re.IGNORECASE):
        return [path]
    pattern = re.escape(scan_name(path)) + r"\.(hdr|img|head|brik)(\.gz)?"
    return sorted(other for other in path.parent.iterdir() if re.fullmatch(pattern, other.name, re.IGNORECASE))


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _decode(raw: bytearray) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    start = raw[:1000]
    if start.count(0) > len(start) // 3:
        return raw.decode("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def read_text(path: Path, limit: int, allow_empty: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file of at most `limit` bytes, with Unix line ends."""
    check_file(path, allow_empty)
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            raw = bytearray()
            while len(raw) <= limit and (chunk := file.read(1 << 22)):
                raw += chunk
    except Exception as error:  # gzip and zlib have no common base for their errors
        raise PldsError(f"{path} is damaged ({error}). Copy it again.") from error
    if len(raw) > limit:
        raise PldsError(f"{path} is larger than the limit of {limit:,} bytes for this kind of file. Check the path.")
    try:
        text = _decode(raw).replace("\ufeff", "").rstrip("\x1a")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise PldsError(f"{path} is not a text file. If it is a spreadsheet, save it as CSV or tab-separated text.")
    return re.sub(r"\r*\n|\r", "\n", text)
