"""The one place where users' text files are decoded."""

import codecs
import re
from pathlib import Path

from pulsons.core.errors import InputError

MAX_BYTES = 200_000_000
#: Stands for a byte of some legacy code page. It is harmless in a comment, and an error anywhere that matters.
UNREADABLE = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def read_text(path: Path) -> str:
    """The file's text, with plain newlines, spaces and minus signs."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read it ({getattr(error, 'strerror', error)}); check the name and the folder."
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"it is over the limit of {MAX_BYTES // 10**6} MB; thin it out.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data[:400].count(0) > len(data[:400]):  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError("it is not a text file; save it as plain text (CSV or TOML), in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_PLAIN)
