"""A sweep's rows on disk, as CSV or JSON Lines: appended as they come, and read back to resume."""

import csv
import io
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from zlink import disk, text
from zlink.errors import UsageError

FORMAT_VERSION = 1

Row = dict[str, Any]
Format = Literal["csv", "jsonl"]

# Each column's type. The settings together say which point a row belongs to.
SETTINGS: dict[str, type] = {
    "strategy": str,
    "n": int,
    "t": int,
    "epsilon": float,
    "adversary": str,
    "budget": str,
    "flip_zeros": float,
    "corrupt_echo": float,
    "asked_bits": int,
    "adversary_sha256": str,
    "limit_blocks": int,
    "limit_failures": int,
    "limit_seconds": float,
    "seed": int,
}
_FIGURES: dict[str, type] = {
    "tau": float,
    "bits": int,
    "guaranteed_rate": float,
    "achieved_rate": float,
    "mean_rounds": float,
    "max_rounds": int,
    "mean_errors": float,
    "max_uses": int,
    "blocks": int,
    "failures": int,
    "wrong": int,
    "failure_rate": float,
    "failure_rate_low": float,
    "failure_rate_high": float,
    "stopped_by": str,
    "options": str,
}
_LEADING = {key: SETTINGS[key] for key in ("strategy", "n", "t", "epsilon", "adversary")}
COLUMNS = _LEADING | _FIGURES | SETTINGS | {"version": str, "format": int}

_MAX_BYTES = 1 << 28


def key_of(row: Row) -> tuple[object, ...]:
    return tuple(_typed(row[name], kind) for name, kind in SETTINGS.items())


def _typed(value: Any, kind: type) -> Any:
    if value is None or value == "":
        return None
    return text.printable(str(value).strip()) if kind is str else kind(value)


def header(format: Format, columns: Iterable[str] = COLUMNS) -> str:
    return _csv_line(columns) if format == "csv" else ""


def line(format: Format, row: Row, columns: Iterable[str] = COLUMNS) -> str:
    cells = {name: _typed(row[name], kind) for name, kind in COLUMNS.items()}
    if format == "jsonl":
        return json.dumps(cells | {k: v for k, v in row.items() if k not in cells}) + "\n"
    return _csv_line(cells.get(name, row.get(name)) for name in columns)


def _csv_line(cells: Iterable[object]) -> str:
    """No cell of ours can pass for a formula: a user's text always follows an adversary's name."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerow(cells)
    return buffer.getvalue()


class ResultFile:
    """Rows of other sweeps, and columns that a user added, are kept as they are."""

    def __init__(self, path: str, format: Format) -> None:
        self._path = Path(path).resolve()
        self._name = path
        self._format = format
        self._columns = list(COLUMNS)
        self.rows = self._read() if self._path.exists() else []

    def append(self, row: Row) -> None:
        self.rows.append(row)
        with disk.explained(f"write {self._name}"), open(self._path, "a", encoding="utf-8") as file:
            file.write(line(self._format, row, self._columns))

    def rewrite(self, order: Sequence[tuple[object, ...]]) -> None:
        """Replace the file in one step, with the rows of `order` last and in that order."""
        places = {key: place for place, key in enumerate(order)}
        self.rows.sort(key=lambda row: places.get(key_of(row), -1))
        lines = (line(self._format, row, self._columns) for row in self.rows)
        draft = self._path.with_name(f".{self._path.name}.draft")
        with disk.explained(f"write {self._name}"):
            with open(draft, "w", encoding="utf-8") as file:
                file.writelines([header(self._format, self._columns), *lines])
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)

    def _read(self) -> list[Row]:
        if not self._path.is_file():
            raise UsageError(
                f"{self._name} is not a regular file; without --out, rows go to stdout"
            )
        source = text.decode(disk.read_bytes(self._name, _MAX_BYTES), self._name)
        lines = [
            (number, line) for number, line in enumerate(source.split("\n"), 1) if line.strip()
        ]
        parse = json.loads
        if lines and self._format == "csv":
            parse = self._csv_parser(lines.pop(0)[1])
        rows: list[Row] = []
        for number, written in lines:
            try:
                rows.append(self._checked(parse(written)))
            except UsageError:
                raise
            except (ValueError, TypeError, KeyError, AttributeError, csv.Error):
                ours = rows or self._format == "csv" or written.startswith('{"strategy"')
                if ours and number > source.count("\n"):
                    break  # A kill cut the last line short, and that point will run again.
                raise UsageError(
                    f"{self._name}, line {number}: this is not a row of a sweep; "
                    "mend it, or give --out another name"
                ) from None
        return rows

    def _csv_parser(self, head: str) -> Any:
        delimiter = max(",;\t", key=head.count)

        def cells(written: str) -> list[str]:
            return next(csv.reader([written], delimiter=delimiter, skipinitialspace=True))

        names = [text.fold(name) if text.fold(name) in COLUMNS else name for name in cells(head)]
        if COLUMNS.keys() - names:
            raise UsageError(f"{self._name} exists, and is not a sweep; give --out another name")
        self._columns += [name for name in names if name not in COLUMNS]
        return lambda written: dict(zip(names, cells(written), strict=True))

    def _checked(self, row: Row) -> Row:
        row = {text.fold(k) if text.fold(k) in COLUMNS else k: v for k, v in row.items()}
        if int(row["format"]) != FORMAT_VERSION:
            raise UsageError(f"{self._name} has rows of format {row['format']}; upgrade zlink")
        return row | {name: _typed(row[name], kind) for name, kind in COLUMNS.items()}
