"""Reads CSV and TSV text as people save it."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

_DELIMITERS = "\t;,|"
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 may be a thousand or a fraction


class TableError(ValueError):
    """The message goes on from the file's name."""


def looks_like_a_table(text: str) -> bool:
    head = text[:20_000]
    return not re.search(r"\s\d+:[-+.\w]", head) and any(mark in head for mark in _DELIMITERS)


def parse(text: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers, and labels if one column is text. A title and a header are passed over."""
    numbered = [
        (n, line)
        for n, line in enumerate(text.splitlines(), 1)
        if line.strip(_DELIMITERS + ' "\xa0')
    ]
    if not numbered:
        raise TableError("is empty")
    delimiter = _delimiter([line for _, line in numbered])
    cells = _cells(numbered, delimiter)
    numeric = cells.apply(lambda column: _numbers(column.str.replace(",", ".")).notna())
    typical = numeric.mean() > 0.5
    if not typical.any():
        raise TableError("has no column of numbers")
    # Titles and headers have no number where the rows below have them.
    first = int((numeric.loc[:, typical].mean(axis=1) > 0.5).argmax())
    header, cells = cells.iloc[first - 1] if first else None, cells.iloc[first:]
    counting = [str(i) for i in range(cells.shape[1])]
    if header is None and list(cells.iloc[0]) == ["", *counting[:-1]]:
        header, cells = cells.iloc[0], cells.iloc[1:]
    elif header is None and len(counting) > 2 and list(cells.iloc[0]) == counting:
        raise TableError(
            f"starts with 0, 1, 2, ... on line {cells.index[0]}, which may be a header or a "
            "sample: name the columns, or remove the line"
        )
    filled = (cells != "").any()  # spreadsheets save columns that have only a heading
    cells, header = cells.loc[:, filled], None if header is None else header[filled]
    if (
        header is not None
        and not header.iloc[0]
        and header.iloc[1:].all()
        and cells.iloc[:, 0].is_unique
    ):
        cells = cells.iloc[:, 1:]  # an index, as pandas and R save it
    labels = None
    is_text = cells.apply(lambda column: column.str.fullmatch(r"[-+\d.,eE]+").mean() < 0.5)
    if cells.shape[1] > 1 and is_text.any():
        name = cells.columns[is_text.to_numpy()][-1]  # any other one is refused below
        _complain(cells[[name]], cells[[name]] == "", "a label")
        labels, cells = pd.factorize(cells[name], sort=True)[0], cells.drop(columns=name)
    values = _with_decimal_points(cells).apply(_numbers)
    _complain(cells, values.isna(), "a number")
    return values.to_numpy(float), labels


def _delimiter(lines: list[str]) -> str:
    """The first that splits most lines. A comma comes late, since it may be a decimal mark."""
    for mark in _DELIMITERS:
        if (
            sum(len(row) > 1 for row in csv.reader(lines[:200], delimiter=mark))
            > len(lines[:200]) / 2
        ):
            return mark
    raise TableError("has one column: separate its values by commas, semicolons or tabs")


def _cells(numbered: list[tuple[int, str]], delimiter: str) -> pd.DataFrame:
    """Strings, indexed by line number, from the first line that is as wide as most."""
    widths = [len(next(csv.reader([line], delimiter=delimiter))) for _, line in numbered]
    width = Counter(widths).most_common(1)[0][0]
    start = widths.index(width)
    for index, ((number, line), own) in enumerate(zip(numbered, widths)):
        is_title = index < start and re.search(r"[^\W\deE]", line)
        if own != width and not is_title:
            raise TableError(f"has {own} values on line {number}, and {width} on most lines")
    text = "\n".join(line for _, line in numbered[start:])
    cells = pd.read_csv(
        io.StringIO(text),
        sep=delimiter,
        header=None,
        dtype=str,
        na_filter=False,
        skipinitialspace=True,
    )
    cells.index = [number for number, _ in numbered[start:]]
    cells = cells.apply(lambda column: column.str.strip().str.replace("\u2212", "-"))
    return cells.loc[:, (cells != "").any()]


def _numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce")


def _with_decimal_points(cells: pd.DataFrame) -> pd.DataFrame:
    flat = cells.stack()
    commas = flat[flat.str.fullmatch(r"[-+\d.eE]*,[-+\d.,eE]*")]
    if commas.empty:
        return cells
    if flat.str.contains(".", regex=False).any() or commas.str.fullmatch(_GROUPED).all():
        raise TableError(
            f"has {commas.iloc[0]!r} on line {commas.index[0][0]}, where the comma may mark "
            "decimals or thousands: save it with decimal points and no thousands separators"
        )
    return cells.apply(lambda column: column.str.replace(",", "."))


def _complain(cells: pd.DataFrame, bad: pd.DataFrame, wanted: str) -> None:
    for row, column in np.argwhere(bad.to_numpy())[:1]:
        found = repr(cells.iat[row, column]) if cells.iat[row, column] else "nothing"
        raise TableError(
            f"has {found} on line {cells.index[row]}, column {cells.columns[column] + 1}, "
            f"where {wanted} belongs"
        )
