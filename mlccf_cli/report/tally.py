"""The count of rows by status."""

from collections.abc import Mapping
from pathlib import Path


def tally(statuses: Mapping[str, int], path: Path | None = None, done: str = "measured") -> str:
    """The line with which a run ends. Those that were warned of count as done too."""
    failed, warned = (
        statuses.get("failed", 0),
        statuses.get("warning", 0) + statuses.get("unsaved", 0),
    )
    counts = f"{statuses.get('ok', 0) + warned} {done}, {warned} warned, {failed} failed."
    return f"Wrote {path}: {counts}" if path else counts
