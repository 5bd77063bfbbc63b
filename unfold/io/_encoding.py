"""From the bytes of a text file to its characters."""

import codecs
import gzip
from pathlib import Path
from typing import IO, cast

from unfold._memory import require_memory

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_COPIES = 5  # The bytes, the text, its lines and their numbers are all held at once.
_LOOK_ALIKES = {
    "\r\n": "\n",
    **{chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,;+-"},  # Full-width forms
    **dict.fromkeys("\r\x85\u2028\u2029", "\n"),
    **dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\u2212\u2010\u2011\u2013", "-"),
    **dict.fromkeys("\u201c\u201d\u201e", '"'),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a", ""),
}


def decode(data: bytes) -> str:
    """Text with plain line ends, spaces, quotes and minus signs, and no invisible marks."""
    text = data.decode(_encoding(data), errors="replace")
    for fancy, plain in _LOOK_ALIKES.items():
        text = text.replace(fancy, plain)
    return text


def open_unzipped(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if is_zipped else path.open("rb")


def read_text(path: Path) -> str:
    size, data = path.stat().st_size, bytearray()
    with open_unzipped(path) as file:
        while block := file.read(2**24):  # A gzipped file's true size shows only as it is read.
            data += block
            needed = _COPIES * max(size, len(data))
            require_memory(needed, f"Reading {path} as text", "Save it as .npy.")
    return decode(bytes(data))


def _encoding(data: bytes) -> str:
    for encoding in _WIDE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    head = data[:4096]
    if b"\0" in head:  # Without a mark, wide text shows by being mostly ASCII when read aright.
        for encoding in _WIDE_ENCODINGS:
            text = head.decode(encoding, errors="replace")
            if sum("\t" <= character <= "~" for character in text) > len(text) / 2:
                return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        # Code pages agree on digits and differ only in labels, which are dropped. Any will do.
        return "cp1252"
    return "utf-8"
