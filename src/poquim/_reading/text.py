"""Delimited text: its encoding, its separator and its rows."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator

from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._common.phrases import composed
from poquim._reading.grid import PREVIEW, Cells, Options, Row, filled, names_found

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference, since a comma or a space may also be part of a number.
_SEPARATORS: tuple[str, ...] = ("\t", ";", ",", "|", " ")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# Decoding and splitting hold this many bytes for each byte of a file.
TEXT_COPIES = 6
SMALLER_FILE = "Leave out the rows or columns that you do not need."


def read_text(content: bytes, wanted: Collection[str], options: Options) -> Cells:
    """The cells of delimited text. The `wanted` names help to guess its encoding and separator."""
    check_memory(TEXT_COPIES * len(content), "Reading this much text", SMALLER_FILE)
    encoding = None if options.hints and _is_unicode(content) else options.encoding
    text, notes = _decode(content, wanted, encoding)
    text = re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if "\0" in text:
        raise PoquimError("The file is not text, nor in a format that poquim reads.")
    separator = _SEPARATOR_NAMES.get(options.separator or "", options.separator)
    candidates = _SEPARATORS
    if options.hints and separator:
        candidates, separator = (separator, *_SEPARATORS), None
    # Excel's way of naming the separator.
    if hint := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    if separator is None:
        start = text[: 1 << 20]
        separator = max(candidates, key=lambda each: _merit(start, each, wanted))
    if len(separator) != 1 or separator in '"\n\r':
        raise PoquimError(
            f"The separator must be one character, 'tab' or 'space', not {separator!r}."
        )
    # Semicolons are what spreadsheets use where a point may separate thousands.
    return Cells(_rows(text, separator), None if separator == ";" else ".", notes)


def _is_unicode(content: bytes) -> bool:
    """Whether the bytes show their own encoding: by a byte-order mark, or as valid UTF-8."""
    if content.startswith(tuple(mark for mark, _ in _MARKS)):
        return True
    try:
        return "\0" not in content.decode()
    except UnicodeError:
        return False


def _decode(
    content: bytes, wanted: Collection[str], named: str | None
) -> tuple[str, tuple[str, ...]]:
    """The text in the `named` encoding or a guessed one, with a note if that is a code page."""
    encoding = named or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8"), ()
    except UnicodeError as error:
        if encoding is not None:
            raise PoquimError(
                f"The file is not valid {encoding} (byte {getattr(error, 'start', 0)}). Name its "
                "encoding with --encoding."
            ) from None
    from charset_normalizer import from_bytes

    def found(candidate: str) -> int:
        try:
            head = composed(content.decode(candidate)[:10_000])
        except UnicodeDecodeError:
            return -1
        return sum(name in head for name in wanted)

    # Detection needs prose, and a table has little: the formula's names are better evidence.
    guesses = [match.encoding for match in from_bytes(content)]
    common = ("cp1250", "cp1251", "cp932", "gb18030", "cp850", "mac_roman", "latin-1")
    best = max(["cp1252", *guesses, *common], key=found)
    note = f"The file is not UTF-8, and was read as {best}. If labels look wrong, set --encoding."
    return content.decode(best), (note,)


def _merit(text: str, separator: str, wanted: Collection[str]) -> tuple[int, int]:
    """How many wanted names this separator reveals, and how many rows it gives one width."""
    preview: list[Row] = []
    # An error is reported when the whole file is read, if this separator wins even so.
    with contextlib.suppress(PoquimError):
        preview.extend(itertools.islice(_rows(text, separator), PREVIEW))
    widths = Counter(len(cells) for _, cells in preview if len(cells) > 1)
    return names_found(preview[:60], wanted), max(widths.values(), default=0)


def _rows(text: str, separator: str) -> Iterator[Row]:
    return filled(_records(text, separator))


def _records(text: str, separator: str) -> Iterator[Row]:
    """Each row's first line and its cells. A quote that swallows later rows is refused."""
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # An unclosed quote would swallow this last line too.
    reader = csv.reader(
        itertools.chain(lines, ["\n", "\x03"]), delimiter=separator, skipinitialspace=True
    )
    line = 1
    try:
        for cells in reader:
            if cells == ["\x03"]:
                return
            if reader.line_num > line and any(
                cell.endswith("\x03")
                or cell.count(separator) >= max(len(cells) - 1, 2) * cell.count("\n") > 0
                for cell in cells
            ):
                break
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise PoquimError(f"Line {line} opens a quote that is not closed in that row.")
