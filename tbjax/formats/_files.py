"""Tables as CSV or a workbook, and results as JSON, in which users' text stays text."""

import io
import json
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

Json = Any  # as `json` reads and writes it


def csv_text(frame: "pd.DataFrame") -> str:
    """A spreadsheet would run a cell that starts with `=`, `+`, `-` or `@`, so such text gets a quote."""

    def defuse(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r") else cell

    return (
        frame.map(defuse)
        .rename(columns=defuse)
        .to_csv(index=False, lineterminator="\n", float_format="%.15g")
    )


def workbook(sheets: Mapping[str, "pd.DataFrame"]) -> bytes:
    """For Excel. Text is written as text, so none becomes a formula, a number or a link."""
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        wrapped = {"text_wrap": True, "valign": "top"}
        head, prose = (
            book.add_format(wrapped | {"bold": True}),
            book.add_format(wrapped | {"num_format": "@"}),
        )
        large, small = (
            book.add_format({"num_format": form, "valign": "top"}) for form in ("#,##0", "General")
        )
        for name, frame in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, int(frame.shape[1] > 1))
            for column, (title, cells) in enumerate(frame.items()):
                longest = max((len(cell) for cell in cells if isinstance(cell, str)), default=0)
                sheet.set_column(column, column, min(max(longest + 2, 16), 60 if frame.shape[1] > 1 else 120))
                sheet.write_string(0, column, str(title), head)
                for row, cell in enumerate(cells, 1):
                    if isinstance(cell, str):
                        sheet.write_string(row, column, cell, prose)
                    elif math.isfinite(cell):
                        is_large = isinstance(cell, float) and abs(cell) >= 100
                        sheet.write_number(row, column, cell, large if is_large else small)
    return buffer.getvalue()


def json_text(content: object, ascii_only: bool = False) -> str:
    """Strict JSON: a value that is not finite becomes null, and a complex one [real, imaginary]."""
    text = json.dumps(_plain(content), indent=1, allow_nan=False, ensure_ascii=ascii_only)
    return (
        re.sub(r'\[\n[^\[\]{}"]*\]', lambda numbers: f"[{' '.join(numbers[0][1:-1].split())}]", text) + "\n"
    )


def _plain(value: object) -> Json:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value
