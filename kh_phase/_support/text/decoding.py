"""Reading text however it was saved. Every reader of a text format starts here."""

from __future__ import annotations

import codecs
import io
import math
import re
from pathlib import Path

from ...errors import MAX_FILE_BYTES, InputError

_GZIP, _PIECE_BYTES = b"\x1f\x8b", 2**22
_OTHER_PACKINGS = {
    b"PK\x03\x04": "zip, as spreadsheets are",
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x1f\x9d": "compress",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and spreadsheets put in place of plain characters.
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u3000": " ", "\u2212": "-"}
_LOOKALIKES |= {"\u2013": "-", "\u2018": "'", "\u2019": "'", "\u201c": '"', "\u201d": '"'}
NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
HASH_COMMENT = r"#(?![¡¿]?[A-ZÄÖÜ]{3,}(?:/0)?[!?](?!\w)|N/?[AVD]\b|##+[,;\t][-+0-9.#])"
"""A # that opens a comment, and not a spreadsheet's error such as #DIV/0!, #N/A or a cell of ####."""


def read_bytes(path: Path, most: int | None = None, may_be_zip: bool = False) -> bytes:
    """The content, unpacked if it is gzipped. most is a limit in bytes, in the place of the usual one."""
    most = most or MAX_FILE_BYTES
    if "\0" in str(path):
        raise InputError("no file can have this name", "Check it", path)
    try:
        if path.is_dir():
            raise InputError("this is a folder", "Name a file in it", path)
        _check_size(path.stat().st_size, most, "the file", path)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read it ({error.strerror})", "Check the name and permissions", path
        ) from None
    if may_be_zip and content.startswith(b"PK"):
        return content
    if packing := next((name for mark, name in _OTHER_PACKINGS.items() if content.startswith(mark)), None):
        raise InputError(f"this file is packed with {packing}", "Unpack it, or export the data as text", path)
    return _unpacked(content, most, path) if content.startswith(_GZIP) else content


def _check_size(size: int, most: int, what: str, path: Path) -> None:
    if size > most:
        raise InputError(f"{what} is larger than {most:,} bytes", "Merge or cut the data", path)


def _unpacked(packed: bytes, most: int, path: Path) -> bytes:
    """Measured first, a piece at a time, so that a file past the limit takes no memory."""
    import gzip
    import zlib

    try:
        with gzip.open(io.BytesIO(packed)) as stream:
            while stream.read(_PIECE_BYTES):
                _check_size(stream.tell(), most, "unpacked, the file", path)
        content = gzip.decompress(packed)
    except (OSError, EOFError, zlib.error):
        raise InputError(
            "this gzip file is damaged or cut short", "Copy or download it again", path
        ) from None
    if content.startswith(_GZIP) or content[257:262] == b"ustar":
        raise InputError("this gzip file holds an archive", "Unpack it, and name a file in it", path)
    return content


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(content: bytes, path: Path) -> str:
    """Text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    if not text.isascii():
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    if "\x1a" in text[-4:]:
        text = text[: text.rindex("\x1a")]
    if "\0" in text or len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 4:
        raise InputError("this is a binary or damaged file, not text", "Export the data as text", path)
    if not text or text.isspace():
        raise InputError("the file is empty", "Copy or export it again", path)
    return text


def parse_number(word: str, what: str) -> float:
    if NUMBER.fullmatch(word) and math.isfinite(value := float(word.lower().replace("d", "e"))):
        return value
    raise InputError(
        f"{what} holds {word[:30]!r}, which is not a number", "Write a number with a decimal point"
    )


def single_line(text: str, width: int) -> str:
    """A user's text as one line of printable ASCII, for formats that allow nothing else."""
    return re.sub(r"[^ -~]", "?", " ".join(text.split()))[:width]
