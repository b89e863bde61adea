"""Wavelengths as a polynomial in the pixel, counted from 0, with its coefficients in the header."""

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.formats.descriptions.schema import Table
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.layouts.found import FoundArrays, as_orders

MAX_DEGREE = 12
"""Pipelines use three or four; far more is a damaged card."""
_GENEVA = " DRS CAL TH DEG LL"


def read(header: Header, data: Table, flux: Floats) -> FoundArrays | None:
    """None if the header holds no such polynomial."""
    if flux.ndim != 2:
        return None
    degree_key, stem = data.get("degree", "").upper(), data.get("coefficients", "").upper()
    if not degree_key:
        degree_key = next(iter(header.keys("*" + _GENEVA)), "")
        stem = degree_key.replace("DEG LL", "COEFF LL")
    if not degree_key:
        return None

    def needed(key: str) -> float:
        if (value := header.number(key)) is None:
            raise UnreadableError(
                f"the card {key} of its wavelength solution is missing or damaged. Use the "
                "pipeline's own file."
            )
        return value

    orders, degree = as_orders(flux, "the flux"), needed(degree_key)
    n_terms = int(np.clip(degree, 1, MAX_DEGREE)) + 1
    count = len(orders) * n_terms
    terms = [needed(f"{stem}{i}") for i in range(count)]
    if degree != n_terms - 1 or f"{stem}{count}" in header:
        raise UnreadableError(
            f"its wavelength solution does not fit {len(orders)} orders of degree {degree:g}. Use "
            "the pipeline's own file, uncut."
        )
    powers = np.vander(np.arange(flux.shape[1], dtype=float), n_terms, increasing=True).T
    with np.errstate(all="ignore"):
        wave = np.reshape(terms, (len(orders), n_terms)) @ powers
    return FoundArrays(
        "header polynomial", {"wave": list(wave), "flux": orders}, origin={"wave": stem + "n"}
    )
