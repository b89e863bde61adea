"""One made-up orbit, written as the archives and the pipelines write theirs."""

import io

import numpy as np
from astropy.table import Table
from astropy.time import Time

from tests.support.orbit_trials import keplerian, nights, table

_RNG = np.random.default_rng(5)
BJD = np.round(nights(_RNG, 30, 200) - 3000, 5)
CURVE = keplerian(BJD, 11.3, 0.08, 0.3, 1.0, BJD[0])
ERROR = np.round(_RNG.uniform(0.002, 0.004, 30), 5)
RV, RV2 = np.round(5 + np.outer([1, -1.5], CURVE) + ERROR * _RNG.standard_normal((2, 30)), 5)
SITE = np.where(np.arange(30) % 3, "north", "south")
SHIFTED = RV + 0.5 * (SITE == "south")
YEARS = Time(BJD, format="jd", scale="tdb").jyear

PLAIN = {
    "one": table(BJD, RV, ERROR),
    "sites": table(BJD, SHIFTED, ERROR, instrument=SITE),
    "pair": table(BJD, RV, ERROR, rv2_kms=RV2, rv2_err_kms=ERROR),
}
KMS, MS = (BJD, RV, ERROR), (BJD, 1000 * RV, 1000 * ERROR)
REDUCED = (BJD - 2_400_000, *MS[1:])


def text(head, columns, mark=" ", form="{:.5f}"):
    """The columns under these lines, in which | stands for the delimiter."""
    cells = ([x if isinstance(x, str) else form.format(x) for x in row] for row in zip(*columns))  # noqa: B905
    return "\n".join([*(x.replace("|", mark) for x in head), *map(mark.join, cells)]) + "\n"


def rdb(names, columns, types=False):
    rule = ("N" if types else "-" * len(x) for x in names.split())
    more = [np.full(30, float(x)) if np.isscalar(x) else x for x in columns]
    return text(["|".join(names.split()), "|".join(rule)], more, "\t")


def by_astropy(format_):
    content, columns = io.StringIO(), Table(MS, names=("BJD", "RVel", "e_RVel"))
    for column, unit in zip(columns.itercols(), ("d", "m/s", "m/s"), strict=True):
        column.unit, column.format = unit, ".5f"
    columns.write(content, format=format_)
    return content.getvalue()


RULE = "-" * 80
BYTES = f"""Byte-by-byte Description of file: rv.dat
{RULE}
   Bytes Format Units   Label  Explanations
{RULE}
   1- 11 F11.5  d       BJD    Barycentric Julian date (BJD-2450000)
  13- 20 F8.2   m/s     RV     Radial velocity
  22- 25 F4.2   m/s   e_RV     Uncertainty in RV
  27- 31 A5     ---     Inst   Spectrograph
{RULE}
"""
FIXED = [
    f"{t - 2450000:11.5f} {1000 * v:8.2f} {1000 * e:4.2f} {site}"
    for t, v, e, site in zip(BJD, SHIFTED, ERROR, SITE, strict=True)
]
VIZIER = """#
#   VizieR Astronomical Server vizier.cds.unistra.fr
#Title: Radial velocities of HD 1 (Someone+, 2015)
#---Details of Columns:
    BJD (d)     (F11.5) Barycentric Julian date (BJD-2450000) [ucd=time.epoch]
    RV (m/s)    (F8.2)  Radial velocity [ucd=phys.veloc]
    e_RV (m/s)  (F4.2)  Its error [ucd=stat.error]
    Inst        (A5)    Spectrograph [ucd=meta.id;instr]
----------- -------- ---- -----
                     e_RV
            RV       (m/
BJD (d)     (m/s)    s)   Inst
----------- -------- ---- -----
"""
TSV = [
    "#Column|HJD|(F11.5)|Heliocentric date (HJD-2400000)",
    "",
    "HJD|RV|e_RV",
    "d|m/s|m/s",
    "--|--|--",
]
BOTH = (np.r_[BJD, BJD], np.r_[RV, RV2], np.r_[ERROR, ERROR])
HALF = np.arange(30) < 15

# Each has its files, the options that it needs, and the plain table that it equals.
LAYOUTS = {
    "LBL": (rdb("rjd vrad svrad d2v sd2v", (*REDUCED, 1e4, 50), types=True), {}, "one"),
    "DACE": (rdb("rjd rv rv_err ins_name", (*REDUCED, np.full(30, "HARPS15"))), {}, "one"),
    "DACE, as Geneva's": (rdb("rjd vrad svrad fwhm", (*REDUCED, 7000)), {}, "one"),
    "Geneva": (rdb("jdb vrad svrad fwhm contrast", (REDUCED[0], *KMS[1:], 7, 40)), {}, "one"),
    "bare RDB": (rdb("rjd vrad svrad", REDUCED), {"unit": "m/s"}, "one"),
    "VizieR text": (VIZIER + "\n".join(FIXED), {}, "sites"),
    "VizieR TSV": (text(TSV, REDUCED, "\t"), {}, "one"),
    "VizieR semicolons": (text(TSV, REDUCED, ";"), {}, "one"),
    "journal": (f"Title: A planet\n{'=' * 80}\n{BYTES}" + "\n".join(FIXED), {}, "sites"),
    "journal, stripped": (BYTES + "\n".join(x.strip() for x in FIXED), {}, "sites"),
    "journal, by astropy": (by_astropy("ascii.mrt"), {}, "one"),
    "CDS": ({"rv.dat": "\n".join(FIXED), "ReadMe": f"J/A+A/1/1\n\n{BYTES}(End)"}, {}, "sites"),
    "IPAC": (by_astropy("ascii.ipac"), {}, "one"),
    "units row": (text(["BJD|RV|err", "d|m/s|m/s"], MS, ","), {}, "one"),
    "units in a comment": (text(["# BJD RV err", "# (d) (m s^-1) (m s^-1)"], MS), {}, "one"),
    "units row with a gap": (text(["BJD RV err", "    [m/s] [m/s]"], MS), {}, "one"),
    "zero in the units row": (
        text(["HJD|RV|err", "-2400000|m/s|m/s"], REDUCED, "\t"),
        {},
        "one",
    ),
    "unit in a remark": (text(["# Velocities are in m/s.", "bjd rv err"], MS), {}, "one"),
    "unit in the name": (text(["bjd,rv_ms,rv_err_ms"], MS, ","), {}, "one"),
    "unit in brackets": (text(["BJD [d] RV [m s-1] sigma_RV [m s-1]"], MS), {}, "one"),
    "unit after a blank": (text(["BJD,RV m/s,RV error m/s"], MS, ","), {}, "one"),
    "errors in another unit": (
        text(["bjd,RV (km/s),err (m/s)"], (*KMS[:2], MS[2]), ","),
        {},
        "one",
    ),
    "zero in the name": (
        text(["BJD-2457000,rv_kms,err"], (BJD - 2457000, RV, ERROR), ","),
        {},
        "one",
    ),
    "zero with blanks": (
        text(["BJD - 2,450,000  rv_kms  err"], (BJD - 2450000, RV, ERROR)),
        {},
        "one",
    ),
    "MJD": (text(["mjd rv_kms err"], (BJD - 2400000.5, RV, ERROR)), {}, "one"),
    "dates": (text(["date,rv_kms,err"], (Time(BJD, format="jd").isot, RV, ERROR), ","), {}, "one"),
    "no header": (text([], MS), {"unit": "m/s"}, "one"),
    "no header, other order": (
        text([], (ERROR, BJD, RV)),
        {"unit": "km/s", "columns": "time=2,rv=3,error=1"},
        "one",
    ),
    "no header, two stars": (
        text([], (*KMS, RV2, ERROR)),
        {"unit": "km/s", "columns": "time=1,rv=2,error=3,rv2=4,error2=5"},
        "pair",
    ),
    "unknown names": (
        text(["when,speed_kms,doubt"], KMS, ","),
        {"columns": "time=when,rv=speed_kms,error=doubt"},
        "one",
    ),
    "two velocities": (
        text(["bjd rv_drs_ms e_rv_drs_ms rv_ms e_rv_ms"], (*MS, 0 * RV, MS[2])).replace(
            "rv_ms", "rv_x_ms"
        ),
        {"columns": "rv=rv_drs_ms"},
        "one",
    ),
    "components": (text(["JD rv_kms err comp"], (*BOTH, np.repeat(["A", "B"], 30))), {}, "pair"),
    "numbered stars": (
        text(["JD rv_kms err star"], (*BOTH, np.repeat(["1", "2"], 30))),
        {},
        "pair",
    ),
    "stars side by side": (
        text(["HJD RVa(km/s) err RVb(km/s) err"], (*KMS, RV2, ERROR)),
        {},
        "pair",
    ),
    "years": (text(["year rv_kms err"], (YEARS, RV, ERROR), form="{:.9f}"), {}, "one"),
    "years, unstated": (
        text(["time rv_kms err"], (YEARS, RV, ERROR), form="{:.9f}"),
        {"time_unit": "year"},
        "one",
    ),
    "two zeros in a column": (
        text(["bjd rv_kms err"], (BJD - 2400000 * HALF, RV, ERROR)),
        {},
        "one",
    ),
    "two zeros, unstated": (
        text(["bjd rv_kms err"], (BJD - 2450000 * HALF, RV, ERROR)),
        {"time_zero": 2450000},
        "one",
    ),
    "spreadsheet": (
        text(["My star, 2015 to 2016;;", ";;", "Bjd;Rv (Km/S);Error", ";;"], KMS, ";").replace(
            ".", ","
        ),
        {},
        "one",
    ),
    **{
        f"instrument as {name}": (
            text([f"bjd,rv_kms,err,{name}"], (BJD, SHIFTED, ERROR, SITE), ","),
            {},
            "sites",
        )
        for name in ("Telescope", "ins_name", "Spectrograph", "Instr.", "Obs", "dataset", "Source")
    },
}


def written(folder, content):
    """Write a layout's files, and return the table's path."""
    files = content if isinstance(content, dict) else {"rv.dat": content}
    for name, lines in files.items():
        (folder / name).write_text(lines)
    return folder / "rv.dat"
