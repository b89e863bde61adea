"""Keep a resumed series on one zero point, though the names of zero points have become finer.

Release 0.2 gave one name to all the arms, modes and eras that a reader reads. In a table that it
began, a new row keeps that name if it shares its zero point with a row that has it already.
"""

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.batch.journal import Journal
from mlccf_cli.batch.resume import STAR_MARK
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.frames.clocks import MJD_ZERO
from mlccf_cli.records.zero_points import ZeroPointLabel

_OldRow = tuple[str, float | None]
"""Its key in the journal, and its MJD."""


@dataclass
class FormerLabels:
    """The rows that a journal of that release held when this run began, by their zero point."""

    rows: dict[str, list[_OldRow]]
    reader: Reader
    path_of: Callable[[str], str]
    remark: Callable[[str], None]
    _names: dict[ZeroPointLabel, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        journal: Journal,
        reader: Reader,
        path_of: Callable[[str], str],
        remark: Callable[[str], None],
    ) -> "FormerLabels":
        """``path_of`` gives the file behind a row's key."""
        rows = defaultdict(list)
        for key, record in journal.records.items():
            if record.status not in ("skipped", "failed"):
                row = journal.row(key)
                rows[row.instrument].append((key, row.bjd_tdb and row.bjd_tdb - MJD_ZERO))
        return cls(rows, reader, path_of, remark)

    def name(self, label: ZeroPointLabel) -> str:
        """What this zero point is called in the table."""
        if label.name == label.former or label.former not in self.rows:
            return label.name
        if label not in self._names:
            is_old = any(self._may_share(*row, label) for row in self.rows[label.former])
            self._names[label] = label.former if is_old else label.name
            if is_old and self._spans_eras(label):
                self.remark(
                    f"The rows named {label.former!r} in this table are of several eras, which "
                    "orbit would give one zero point. Measure them anew, with --overwrite."
                )
        return self._names[label]

    def _spans_eras(self, label: ZeroPointLabel) -> bool:
        return any(not _is_in_era(mjd, label) for _, mjd in self.rows[label.former])

    def _may_share(self, key: str, mjd: float | None, label: ZeroPointLabel) -> bool:
        """By its file, if that can still be read; else by its time alone."""
        if not _is_in_era(mjd, label):
            return False
        path, star = self.path_of(key), key.partition(STAR_MARK)[2]
        try:
            found = os.path.isfile(path) and self.reader.spectrum(path, int(star) if star else None)
        except MlccfError:
            return True
        return not found or found.provenance.instrument == label.name


def _is_in_era(mjd: float | None, label: ZeroPointLabel) -> bool:
    return mjd is None or label.era_mjd[0] <= mjd < label.era_mjd[1]
