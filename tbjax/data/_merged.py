"""Labels that stand once for a group of rows, as a merged cell does."""

import itertools
import re
from typing import Any

from ._numbers import is_number
from ._periods import parse_period
from ._table import Table
from ._text import is_total, show
from ._time_words import time_role

_MOST_LEVELS = 4  # of labels, from the left


def carry_labels_down(table: Table) -> list[str]:
    """Fill in the blanks below such labels, and say so."""
    notes, starts = [], set[int]()
    for column in range(min(len(table.columns) - 1, _MOST_LEVELS)):
        carried = _carried(table, column, starts)
        previous = ""
        for row, cell in zip(table.rows, table.cells(column)):
            if show(cell) and show(cell) != previous:
                starts.add(row)
                previous = show(cell)
        for row, label in carried.items():
            table.rows[row][column] = label
        if carried:
            notes.append(
                f"{len(carried)} blank cells in {table.columns[column]!r} take the label above them, as if merged "
                "(--blanks keep leaves them blank)"
            )
    return notes


def _is_label(table: Table, row: int, column: int) -> bool:
    cell = table.cell(row, column)
    is_time = time_role(table.columns[column]) or (
        parse_period(cell) and not parse_period(table.header[column])
    )
    return bool(show(cell) and (is_time or not is_number(cell)))


def _carried(table: Table, column: int, starts: set[int]) -> dict[int, Any]:
    """For each blank, its label. `starts` are the rows in which a label further left changes."""
    carried, label, was_written = {}, None, False
    for row, cells in table.rows.items():
        cell = table.cell(row, column)
        if row in starts:
            label, was_written = None, False
        if show(cell):
            if not _is_label(table, row, column) or (was_written and cell == label):
                return {}  # labels that are written out in each row leave blanks that mean blank
            label, was_written = cell, True
        elif (
            label is not None
            and _is_label(table, row, column + 1)
            and any(map(is_number, cells[column + 1 :]))
        ):
            carried[row], was_written = label, False
    if carried and _is_grand_total(table, max(carried), column):
        del carried[max(carried)]
    return carried


def _is_grand_total(table: Table, row: int, column: int) -> bool:
    """A last row under the last group may belong to all groups."""
    name = table.cell(row, column + 1)
    if sum(cell == name for cell in table.cells(column + 1)) > 1:
        return False
    place = max(i for i, cell in enumerate(table.rows[row]) if is_number(cell))
    above = itertools.takewhile(lambda other: other < row, table.rows)
    total, *parts = (_digits(table.cell(other, place)) for other in (row, *above))
    return is_total(name) or (len(parts) > 2 and sum(parts) in (total, 2 * total))


def _digits(cell: Any) -> int:
    return int(re.sub(r"\D", "", show(cell)) or 0) if is_number(cell) else 0
