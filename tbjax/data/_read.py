"""`tb.read_series`, as a pipeline.

file -> grid of cells (`_containers`) -> table with a header (`_header`, `_table`, `_merged`) -> chosen rows
(`_selection`) -> a reading for each period, by counting the rows of a line list (`_line_list`) or from a table
of counts (`_shapes`, `_counts`) -> series (`_tally`).
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ..core._errors import DataError, unknown
from ._choices import Choices
from ._containers import read_grid
from ._counts import read_counts
from ._line_list import (
    Verdict,
    count_rows,
    describes_a_person,
    refuse_as_personal,
    refuse_as_unclear,
    verdict,
)
from ._merged import carry_labels_down
from ._selection import select_rows
from ._series import Series
from ._shapes import is_wide, long_shape, wide_shape
from ._table import Table
from ._tally import Tally, as_series
from ._text import Quoting, within


def read_series(
    source: Any,
    value: str | None = None,
    *,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    country: str | Sequence[str] | None = None,
    year: int | None = None,
    sum: bool = False,
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    dash: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    count: bool = False,
    by: str | None = None,
    totals: str | None = None,
    partial: str | None = None,
    blanks: str | None = None,
) -> Series:
    """One series from a CSV, TSV, xlsx, xls or ods file, or a DataFrame, as its publisher left it.

    `value` names a column, or a row of a table whose columns are periods. `where` and `country` choose rows, and
    `sum` adds those that share a period. The rows of a line list are counted `by` a period. The other options
    settle what a file leaves open, and an error says when one is needed. `series.notes` says what was decided.

    >>> tb.read_series("TB_burden_countries.csv", value="e_inc_num", country="Indonesia")
    """
    choices = Choices(
        value, time, where, country, year, sum, unit, decimal, day_first, dash, count, by, totals, partial
    )
    return series_of(open_table(source, sheet, encoding, blanks), choices)


def open_table(
    source: Any, sheet: str | None = None, encoding: str | None = None, blanks: str | None = None
) -> Table:
    if blanks not in (None, "keep"):
        raise unknown("blanks", blanks, ["keep"])
    with within("DataFrame" if hasattr(source, "to_numpy") else str(source)[:300]):
        table = Table(read_grid(source, sheet, encoding))
    if blanks is None:
        table.notes += carry_labels_down(table)
    return table


def series_of(table: Table, choices: Choices) -> Series:
    with within(table.grid.name):
        try:
            rows = select_rows(table, choices.where or {}, choices.country)
            return as_series(_tally(table, rows, choices), table, len(rows), choices)
        except Quoting as error:
            if _may_list_people(table, choices):
                raise DataError(error.discreet) from None
            raise


def _tally(table: Table, rows: list[int], choices: Choices) -> Tally:
    if choices.count:
        if choices.value is not None:
            raise DataError("--count counts the rows, so it takes no --value")
        return count_rows(table, rows, choices)
    if is_wide(table, choices.value):
        return read_counts(table, wide_shape(table, rows, choices), choices)
    if choices.value is None:
        if (found := verdict(table, choices)) is Verdict.UNCLEAR:
            raise refuse_as_unclear()
        if found is Verdict.CASES:
            return count_rows(table, rows, choices)
    elif describes_a_person(table, column := table.column(choices.value)):
        found = verdict(table, choices)
        if found is Verdict.CASES or (found is Verdict.UNCLEAR and choices.sum):
            raise refuse_as_personal(table, column)
    return read_counts(table, long_shape(table, rows, choices), choices)


def _may_list_people(table: Table, choices: Choices) -> bool:
    try:
        return choices.count or (not is_wide(table, None) and verdict(table, choices) is not Verdict.COUNTS)
    except DataError:
        return True  # where that cannot be told, discretion costs little
