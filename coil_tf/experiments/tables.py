"""A sweep's rows as text, Markdown and CSV."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

from coil_tf.base.files import Json, write_bytes
from coil_tf.base.text import number, printable
from coil_tf.experiments.results import Result, summary_rows

HEADINGS = ("Dataset", "Method", "Seeds", "Mean", "95% interval", "IQM", "Score", "Steps", "Seconds")


def format_row(row: Json) -> list[str]:
    """Return the text under each of `HEADINGS`."""
    interval = "" if row["low"] is None else f"{number(row['low'])} to {number(row['high'])}"
    score = "" if row["score"] is None else f"{row['score']:.0f}"
    figures = [
        number(row["mean"]),
        interval,
        number(row["iqm"]),
        score,
        f"{row['gradient_steps']:,.0f}",
        f"{row['seconds']:.0f}",
    ]
    return [printable(row["dataset"]), printable(row["method"]), str(row["seeds"]), *figures]


def as_text(rows: Sequence[Json]) -> list[str]:
    table = [HEADINGS, *map(format_row, rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]


def markdown_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    escaped = ([re.sub(r"([\\|`*_\[\]<>&!$~])", r"\\\1", cell) for cell in line] for line in (headings, *rows))
    lines = [f"| {' | '.join(line)} |" for line in escaped]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]]) + "\n"


def as_markdown(rows: Sequence[Json]) -> str:
    return markdown_table(HEADINGS, [format_row(row) for row in rows])


def as_csv(rows: Sequence[Json]) -> str:
    def inert(value: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value

    text = io.StringIO()
    csv.writer(text).writerows([*[list(row) for row in rows[:1]], *(map(inert, row.values()) for row in rows)])
    return text.getvalue()


def write_tables(results: Sequence[Result], folder: Path) -> list[Json]:
    rows = summary_rows(results)
    write_bytes(folder / "results.csv", as_csv(rows).encode())
    write_bytes(folder / "results.md", as_markdown(rows).encode())
    return rows
