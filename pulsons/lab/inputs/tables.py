"""Tables of numbers as people save them: CSV, semicolons with decimal commas, tabs or spaces."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pulsons.core.errors import InputError, shorten
from pulsons.lab.inputs.textfiles import UNREADABLE, read_text

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^][]*\])")
#: A spreadsheet's error cell, such as #DIV/0! or #N/A, starts no comment: its row must not vanish.
_COMMENT = re.compile(r"(?<!#)#(?![A-Z][A-Z/0]+[!?]|N/?[AV]\b|#+[,;\t|]).*")
_SEPARATORS = (";", "\t", ",", "|", None)

Row = tuple[int, list[str]]


def read_start(path: Path) -> dict[str, list]:
    """Columns q and p; or qx, qy, px, py, and perhaps qz and pz."""
    spatial = [[f"{kind}{axis}" for kind in "qp" for axis in axes] for axes in ("xyz", "xy")]
    columns = read_table(path, [*spatial, ["q", "p"]], unnamed=["q", "p"])
    q, p = np.split(np.array(list(columns.values())), 2)
    return {"q": (q.T if len(q) > 1 else q[0]).tolist(), "p": (p.T if len(p) > 1 else p[0]).tolist()}


def read_profile(path: Path) -> dict[str, list]:
    """Columns x and u, or x and m. The rows may come in any order."""
    x, (name, values) = read_table(path, [["x", "u"], ["x", "m"]]).items()
    order = np.argsort(x[1], kind="stable")
    return {"x": x[1][order].tolist(), f"{name}0": values[order].tolist()}


def read_table(path: Path, layouts: Sequence[list[str]], unnamed: list[str] | None = None) -> dict[str, np.ndarray]:
    """The columns of the first layout that some line names. Lines above that header are a title.

    `unnamed` gives the columns of a table that has no header, where there is only one way to read it.
    """
    lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(' \t,;|"')]
    unread = ""
    for start, (_, line) in enumerate(lines[:100]):
        for separator in _SEPARATORS:
            names = [_column_name(cell) for cell in _cells(_UNIT.sub("", line).lstrip("#% "), separator)]
            found = [layout for layout in layouts if set(layout) <= set(names)]
            if len(found) > 1 and not set(found[1]) < set(found[0]):
                raise InputError(f"the header has both {found[0][-1]} and {found[1][-1]}; keep one of the two columns.")
            if not found:
                continue
            if not (rows := _rows(lines[start + 1 :], separator)):
                raise InputError("the table has a header but no rows; add them.")
            if len(rows) > 1 and all(_UNIT.fullmatch(cell) or cell in ("", "-") for cell in rows[0][1]):
                del rows[0]
            if len(rows[0][1]) > 1 and _has_number(rows[0][1]):
                return _columns(rows, names, found[0], separator)
            unread = f"line {rows[0][0]}, below the header, holds no numbers; remove it, or start it with #."
    if unnamed and (data := _data(lines)):
        separator = next((each for each in _SEPARATORS if len(_cells(data[0][1], each)) == len(unnamed)), "")
        if separator != "" and all(_has_number([cell]) for cell in _cells(data[0][1], separator)):
            return _columns(_rows(data, separator), unnamed, unnamed, separator)
    wanted = " or ".join(repr(",".join(layout)) for layout in reversed(layouts))
    raise InputError(unread or f"found no header followed by numbers; the first line should be {wanted}.")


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
    return any(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in cells)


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
    plain = text.replace(",", ".").replace("–", "-")
    value = float(plain.lower().replace("d", "e")) if _NUMBER.fullmatch(plain) else np.nan
    if not np.isfinite(value):
        remedy = "save the file as UTF-8" if UNREADABLE in text else "correct it or remove the row"
        raise InputError(f"line {line}: {shorten(text) if text else 'an empty cell'} is not a finite number; {remedy}.")
    return value
