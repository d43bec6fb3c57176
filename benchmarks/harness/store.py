"""Results on disk, written as soon as they exist."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

Row = dict[str, Any]


class Results:
    """A CSV file of runs. A run that is already in it is not repeated."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved = (
            pd.read_csv(path, keep_default_na=False, na_values="", float_precision="round_trip")
            if path.exists()
            else None
        )

    def get(self, key: Row, run: Callable[[], list[Row]]) -> pd.DataFrame:
        if self._saved is not None:
            rows = self._saved[(self._saved[list(key)] == pd.Series(key)).all(axis=1)]
            if len(rows):
                return rows
        rows = pd.DataFrame([key | row for row in run()])
        self._saved = rows if self._saved is None else pd.concat([self._saved, rows])
        _write(self.path, self._saved.to_csv(index=False))
        return rows


def remembered(path: Path, key: str, compute: Callable[[], Any]) -> Any:
    """The value under `key` in a JSON file, computed if it is not there yet."""

    def read() -> dict[str, Any]:
        return json.loads(path.read_text()) if path.exists() else {}

    if key not in read():
        value = compute()
        _write(path, json.dumps(read() | {key: value}, indent=1))
    return read()[key]


def _write(path: Path, text: str) -> None:
    """An interruption leaves either the old file or the new one."""
    partial = path.with_suffix(".part")
    partial.write_text(text)
    partial.replace(path)
