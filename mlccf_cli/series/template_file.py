"""Write a co-added template: the plain layout, and a table of what went into it."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from mlccf_cli.base.doppler import to_kms
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.version import __version__
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import printable
from mlccf_cli.formats.saved import plain
from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates


def encode_template(sums: LeaveOneOutTemplates, options: str) -> bytes:
    """The bytes of the file that ``mlccf template`` writes."""
    star, label = sums.star, sums.guide.label
    rows = [member.result for member in sums.members.values()] + list(sums.left_out.values())
    missing = [np.nan] * len(sums.left_out)
    cards: dict[str, object] = {
        "OBJECT": printable(rows[0].object),
        "SPECSYS": ("SOURCE", "at rest"),
        "ZEROPT": (sums.zero_point, "the built-in template that set it, or relative"),
        "ZEROSUM": sums.zero_checksum,
        "CORRECTS": ";".join(rows[0].corrections),
        "NCOMBINE": (len(sums.members), "exposures co-added"),
        "CREATOR": f"mlccf {__version__}",
        "OPTIONS": printable(options),
    }
    if label.medium:
        cards["AIRORVAC"] = label.medium[:3]
    numbers = {
        "BJD_TDB": ("d", [np.nan if row.bjd_tdb is None else row.bjd_tdb for row in rows]),
        "RV": ("km/s", [to_kms(m.lag + sums.zero) for m in sums.members.values()] + missing),
        "RV_ERR": ("km/s", [to_kms(m.error) for m in sums.members.values()] + missing),
    }
    words = {
        "FILE": [printable(row.file) for row in rows],
        "FLAGS": [";".join(row.flags) for row in rows],
    }
    columns = [fits.Column(k, f"{max(1, *map(len, v))}A", array=v) for k, v in words.items()]
    columns += [fits.Column(k, "D", unit, array=v) for k, (unit, v) in numbers.items()]
    columns.append(fits.Column("USED", "L", array=[row.file in sums.members for row in rows]))
    inside = slice(star.known.argmax(), len(star.known) - star.known[::-1].argmax())
    return plain.encode(
        np.exp(star.log_wave[inside]),
        np.where(star.known, star.flux, np.nan)[inside],
        cards,
        [fits.BinTableHDU.from_columns(columns, name="EXPOSURES")],
    )


def is_template(path: Path) -> bool:
    """Whether ``mlccf template`` wrote this file."""
    try:
        return "ZEROPT" in Document.open(path).header
    except MlccfError:
        return False
