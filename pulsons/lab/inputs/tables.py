"""Tables of numbers as people save them: CSV, semicolons with decimal commas, tabs or spaces."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pulsons.core.errors import InputError, shorten
from pulsons.lab.inputs.textfiles import UNREADABLE, read_text

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^][]*\])")
#: A spreadsheet's error cell, such as #DIV/0! or #N/A, starts no comment: its row must not vanish.
_COMMENT = re.compile(r"(?<!#)#(?![A-Z][A-Z/0]+[!?]|N/?[AV]\b|#+[,;\t|]).*")
_SEPARATORS = (";", "\t", ",", "|", None)
#: Other words for the columns. The first that a header has is taken, unless it has the column's own name.
_POSITION, _MOMENTUM = (
    ("x", "position", "positions", "pos", "location"),
    ("momentum", "momenta", "mom", "amplitude", "height"),
)
_START_WORDS = {"q": _POSITION, "p": _MOMENTUM} | {f"q{axis}": (axis,) for axis in "xyz"}
_PROFILE_WORDS = {"x": ("q", *_POSITION), "u": ("velocity",), "m": _MOMENTUM[:3]}
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sums?|summe|means?|averages?|avg|median|std|Σ)[:.]?", re.IGNORECASE)

Row = tuple[int, list[str]]


def read_start(path: Path, doubts: list[str] | None = None) -> dict[str, list]:
    """Columns q and p; or qx, qy, px, py, and perhaps qz and pz."""
    spatial = [[f"{kind}{axis}" for kind in "qp" for axis in axes] for axes in ("xyz", "xy")]
    columns = _Reader([*spatial, ["q", "p"]], _START_WORDS, [] if doubts is None else doubts).read(path, ["q", "p"])
    q, p = np.split(np.array(list(columns.values())), 2)
    return {"q": (q.T if len(q) > 1 else q[0]).tolist(), "p": (p.T if len(p) > 1 else p[0]).tolist()}


def read_profile(path: Path, doubts: list[str] | None = None) -> dict[str, list]:
    """Columns x and u, or x and m. The rows may come in any order."""
    x, (name, values) = (
        _Reader([["x", "u"], ["x", "m"]], _PROFILE_WORDS, [] if doubts is None else doubts).read(path).items()
    )
    order = np.argsort(x[1], kind="stable")
    return {"x": x[1][order].tolist(), f"{name}0": values[order].tolist()}


@dataclass(frozen=True)
class _Reader:
    """Finds one of the `layouts` of columns. What can be read in two ways is added to `doubts`."""

    layouts: Sequence[list[str]]
    words: Mapping[str, Sequence[str]]
    doubts: list[str]

    def read(self, path: Path, unnamed: list[str] | None = None) -> dict[str, np.ndarray]:
        """The columns of the first layout that some line names. Lines above that header are a title.

        `unnamed` gives the columns of a table that has no header, where there is only one way to read it.
        """
        lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(' \t,;|"')]
        unread = ""
        for start, (_, line) in enumerate(lines[:100]):
            for separator in _SEPARATORS:
                names, layout = self._header(_cells(_UNIT.sub("", line).lstrip("#% "), separator))
                if not layout:
                    continue
                if not (rows := _rows(lines[start + 1 :], separator)):
                    raise InputError("the table has a header but no rows; add them.")
                if len(rows) > 1 and all(_UNIT.fullmatch(cell) or cell in ("", "-") for cell in rows[0][1]):
                    del rows[0]
                if len(rows[0][1]) > 1 and _has_number(rows[0][1]):
                    return self._checked(rows, names, layout, separator)
                unread = f"line {rows[0][0]}, below the header, holds no numbers; remove it, or start it with #."
        if unnamed and (columns := self._without_header(lines, unnamed)):
            return columns
        wanted = " or ".join(repr(",".join(layout)) for layout in reversed(self.layouts))
        raise InputError(unread or f"found no header followed by numbers; the first line should be {wanted}.")

    def _header(self, cells: list[str]) -> tuple[list[str], list[str] | None]:
        """The columns' names, and the layout that they hold. A header's own names go before other words for them."""
        written = [_column_name(cell) for cell in cells]
        found = [layout for layout in self.layouts if set(layout) <= set(written)]
        if len(found) > 1 and not set(found[1]) < set(found[0]):
            raise InputError(f"the header has both {found[0][-1]} and {found[1][-1]}; keep one of the two columns.")
        for layout in found or self.layouts:
            meant = {
                next((w for w in (name, *self.words.get(name, ())) if w in written), None): name for name in layout
            }
            if None not in meant:
                return [meant.get(word, word) for word in written], layout
        return written, None

    def _without_header(self, lines: list[tuple[int, str]], names: list[str]) -> dict[str, np.ndarray] | None:
        data = _data(lines)
        if len(data) > 1 and (count := data[0][1].strip(" \t,;")).isdecimal():
            if int(count) != len(data) - 1:
                raise InputError(f"line {data[0][0]} has {count} alone, and {len(data) - 1} rows follow; remove it.")
            del data[0]
        separator = next((each for each in _SEPARATORS if data and len(_cells(data[0][1], each)) == len(names)), "")
        if separator == "" or not all(re.match(r"[-+.]*[0-9]", cell) for cell in _cells(data[0][1], separator)):
            return None
        rows = _rows(data, separator)
        (number, first), whole = rows[0], all(cell.lstrip("-").isdecimal() for _, cells in rows for cell in cells)
        if len(rows) > 1 and (first == ["0", "1"] or (first == ["1", "2"] and not whole)):
            self.doubts.append(f"line {number} is read as a pulson, but may be column numbers; add the header 'q,p'.")
        above = [_UNIT.sub("", line).lstrip("#% ") for at, line in lines if at < number and line.lstrip()[0] in "#%"]
        if above and len(re.split(r"[\s,;|]+", above[-1].strip())) == len(names):
            self.doubts.append(f"the columns {shorten(above[-1])} are read as q and p, in that order; name them so.")
        return self._checked(rows, names, names, separator)

    def _checked(
        self, rows: list[Row], names: list[str], wanted: list[str], separator: str | None
    ) -> dict[str, np.ndarray]:
        while len(rows) > 1 and any(map(_SUMMARY.fullmatch, rows[-1][1])):
            self.doubts.append(f"line {rows.pop()[0]} sums up the others, and is left out.")
        columns = _columns(rows, names, wanted, separator)
        values = np.array(list(columns.values()))
        for meaning, summary in (("total", np.sum), ("mean", np.mean)):
            if len(rows) > 2 and np.allclose(summary(values[:, :-1], axis=1), values[:, -1], rtol=1e-3, atol=0):
                self.doubts.append(
                    f"line {rows[-1][0]} is read as data, but is the {meaning} of the rows above; check it."
                )
        return columns


def _column_name(cell: str) -> str:
    return re.sub(r"(?<=[a-z])0$", "", re.sub(r"[\s_]", "", cell.lower().replace("₀", "0")))


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip("\"'") for cell in line.split()]
    try:
        return [
            cell.strip().strip("\"'")
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _data(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    stripped = ((number, _COMMENT.sub("", line)) for number, line in lines if not line.lstrip().startswith("%"))
    return [(number, line) for number, line in stripped if line.strip()]


def _rows(lines: list[tuple[int, str]], separator: str | None) -> list[Row]:
    return [(number, _cells(line, separator)) for number, line in _data(lines)]


def _has_number(cells: list[str]) -> bool:
    return any(re.match(r"[-+]?[.,]?[0-9]", cell) for cell in cells)


def _columns(rows: list[Row], names: list[str], wanted: list[str], separator: str | None) -> dict[str, np.ndarray]:
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"the column {name} appears twice; keep one.")
    places, width = [names.index(name) for name in wanted], max(i for i, name in enumerate(names) if name) + 1
    for number, cells in rows:
        if any(cells[width:]) or len(cells) < (width if separator is None else max(places) + 1):
            hint = " With decimal commas, separate the columns by semicolons." if separator == "," else ""
            raise InputError(f"line {number} has {len(cells)} values where {width} belong; correct it.{hint}")
    texts = [(number, cells[place]) for number, cells in rows for place in places]
    _require_one_decimal_mark(texts, separator)
    values = np.array([_number(*each) for each in texts]).reshape(len(rows), -1)
    return dict(zip(wanted, values.T))


def _require_one_decimal_mark(texts: list[tuple[int, str]], separator: str | None) -> None:
    """1,234 may be a decimal or a thousand. It is read as a decimal only where the file shows that it is one."""
    commas, points = ([(number, text) for number, text in texts if mark in text] for mark in ",.")
    if commas and points:
        (a, first), (b, second) = commas[0], points[0]
        raise InputError(
            f"line {a} has {shorten(first)} and line {b} has {shorten(second)}; "
            "use one decimal mark, and no thousands marks."
        )
    if commas and separator != ";" and all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", text) for _, text in commas):
        raise InputError(
            f"line {commas[0][0]}: {commas[0][1]!r} may be a decimal or thousands; "
            "write it with a point or without a mark."
        )


def _number(line: int, text: str) -> float:
    plain = text.replace(",", ".").replace("–", "-").replace("*^", "e")  # the last is Mathematica's exponent
    value = float(plain.lower().replace("d", "e")) if _NUMBER.fullmatch(plain) else np.nan
    if not np.isfinite(value):
        remedy = (
            "save the file as UTF-8"
            if UNREADABLE in text
            else "write it as a decimal"
            if "/" in text[1:] and text[0] != "#"
            else "correct it or remove the row"
        )
        raise InputError(f"line {line}: {shorten(text) if text else 'an empty cell'} is not a finite number; {remedy}.")
    return value
