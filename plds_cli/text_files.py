"""What every file goes through first: is it there, and what does its text say."""

import codecs
import gzip
import re
from pathlib import Path

from plds_cli.errors import PldsError

_POINTERS = {
    b"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with 'git lfs pull'",
    b"/annex/objects/": "a git-annex pointer, not the data. Fetch it with 'datalad get' or 'git annex get'",
}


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
