"""Which column of a table is which: as the user says, else by its name, else by its values."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError, WrongKindError
from mlccf_cli.base.flags import OK, Flag, Note
from mlccf_cli.formats.descriptions.schema import ERROR_ROLES, ROLES, Table
from mlccf_cli.formats.descriptions.units import WAVE_NAME
from mlccf_cli.formats.files.column_names import parse_title, unused_columns
from mlccf_cli.formats.layouts.found import alternatives, usual_name

_STEADY = 0.97
"""The share of steps that go one way. The rest may lie between orders."""
_COUNTER = r"INDEX|IDX|ID|N|NO|ROW|ORDER|PIX(EL)?"
_NO_FLUX = (
    rf"{_COUNTER}|(.*_)?(WEIGHTS?|WGT|CONT(INUUM)?|SKY|BACKGROUND|BKG|BLAZE|TELL(URICS?)?|MODEL|"
    r"MASK|FLAGS?|QUAL(ITY)?|SNR?|S_N|ERR(OR)?S?|SIG(MA)?|NOISE|I?VAR(IANCE)?|WIDTH|DEPTH)(_.*)?"
)
"""Names that say that a column is not the star's flux."""


def named_columns(names: Sequence[str], data: Table) -> dict[str, int]:
    """By a description or ``--columns``, and by the usual names where those name no flux.

    A column is given by its name, or by its number from 1; -1 is the last.
    """
    plain = [parse_title(name).name for name in names]
    columns = {} if "flux" in data and "wave" in data else _by_usual_names(plain)
    if data.keys() & set(ERROR_ROLES):
        columns = {role: i for role, i in columns.items() if role not in ERROR_ROLES}
    for role in (role for role in ROLES if role in data):
        found = [
            i for choice in alternatives(data[role]) if (i := _index(choice, plain)) is not None
        ]
        if not found and (role in ("wave", "flux") or data.get("strict")):
            listing = ", ".join(names[:12]) if any(names) else f"numbered 1 to {len(names)}"
            raise UnreadableError(
                f"it has no column {data[role]!r}; its columns are {listing}. Check "
                f"{'--columns' if data.get('strict') else '--instrument'}."
            )
        if found:
            columns = {other: i for other, i in columns.items() if i != found[0]}
            # An "error" may be a variance or an inverse variance, as its name says.
            kinds = (kind for kind in ERROR_ROLES if usual_name(kind, [plain[found[0]]]))
            columns[next(kinds, role) if role == "error" else role] = found[0]
    return columns


def usual_columns(names: Sequence[str]) -> dict[str, str]:
    """The usual name for each role. FLUX_REDUCED goes with ERR_REDUCED, and FLUX with ERR."""
    found = {role: name for role in ROLES if (name := usual_name(role, names)) is not None}
    if (flux := found.get("flux", "")).startswith("FLUX_"):
        ending = flux.removeprefix("FLUX")
        stems = [name.removesuffix(ending) for name in names if name.endswith(ending)]
        for role in (*ERROR_ROLES, "bad"):
            if (stem := usual_name(role, stems)) is not None:
                found[role] = stem + ending
    return found


def guess_columns(
    known: Mapping[str, int], names: Sequence[str], values: Callable[[int], Floats]
) -> tuple[dict[str, int], tuple[Note, ...]]:
    """With a wavelength and a flux, and a note if others could have been taken for them."""
    columns, guessed = dict(known), [role for role in ("wave", "flux") if role not in known]
    free = [i for i in range(len(names)) if i not in columns.values()]
    if len(free) < len(guessed):
        raise UnreadableError("it has no columns of wavelength and flux. Name them with --columns.")
    had_choice = "wave" in guessed and len(free) > len(guessed)
    if "wave" in guessed:
        # Pixels and orders are counted in whole numbers.
        rising = [i for i in free if _is_steady(values(i))]
        columns["wave"] = next((i for i in rising if np.any(values(i) % 1)), (rising or free)[0])
        free.remove(columns["wave"])
    if "flux" in guessed:
        lights = _may_be_flux(free, names)
        had_choice = had_choice or (len(lights) != 1 and len(free) > 1)
        columns["flux"] = next((i for i in lights if i > columns["wave"]), (lights or free)[0])
    if not (guessed and had_choice):
        return columns, ()
    wave, flux = (f"{i + 1} {names[i]}".strip() for i in (columns["wave"], columns["flux"]))
    text = f"Of {len(names)} columns, {wave} was taken as the wavelength and {flux} as the flux."
    customary = not any(names) and columns["flux"] == columns["wave"] + 1
    return columns, (Flag.COLUMNS_GUESSED.note(text, status=OK if customary else ""),)


def _may_be_flux(free: Sequence[int], names: Sequence[str]) -> list[int]:
    """Those columns whose names do not speak against it. A second wavelength is never the flux."""
    titles = {i: parse_title(names[i]) for i in free}
    waves = [i for i, x in titles.items() if x.is_called(WAVE_NAME) or x.medium]
    lights = [i for i, x in titles.items() if i not in waves and not x.is_called(_NO_FLUX)]
    if waves and not lights:
        raise WrongKindError(
            "a line mask, with two wavelengths a line and no flux. Give a spectrum."
        )
    return lights


def columns_left(titles: Sequence[str], columns: Mapping[str, int]) -> tuple[str, ...]:
    """What a run says of a spectrum's named columns that have no role, counters apart."""
    left = (x for i, x in enumerate(titles) if x and i not in columns.values())
    return unused_columns(
        "Of a spectrum", [x for x in left if not parse_title(x).is_called(_COUNTER)]
    )


def _by_usual_names(names: list[str]) -> dict[str, int]:
    return {role: names.index(name) for role, name in usual_columns(names).items()}


def _index(choice: object, names: list[str]) -> int | None:
    if isinstance(choice, int):
        return range(len(names))[choice - (choice > 0)] if 0 < abs(choice) <= len(names) else None
    name = parse_title(str(choice)).name
    return names.index(name) if name in names else None


def _is_steady(values: Floats) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(values)
    return bool(len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) > _STEADY)
