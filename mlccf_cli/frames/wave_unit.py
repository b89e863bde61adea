"""Wavelengths whose unit was guessed: 1500 may be nanometres or, in the ultraviolet, Angstrom."""

from dataclasses import replace

from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.frames.medium import customary_medium, is_always_vacuum
from mlccf_cli.records.spectrum import Spectrum, split_orders

Span = tuple[float, float]
_OTHER_UNITS = {0.1: "Angstrom", 10.0: "nm"}
"""By the factor that takes the guessed unit there."""


def factor_to_meet(guessed: Span, other: Span) -> float:
    """By which a range must be multiplied to overlap another: 1, unless only that would do."""
    factors = (1.0, *_OTHER_UNITS)
    return next(
        (x for x in factors if x * guessed[0] < other[1] and x * guessed[1] > other[0]), 1.0
    )


def unit_note(whose: str, factor: float) -> Note:
    """Says which unit was taken for the spectrum or the template."""
    return Flag.UNIT_GUESSED.note(
        f"The {whose} states no unit, and was taken to be in {_OTHER_UNITS[factor]}, since only "
        "then do spectrum and template overlap."
    )


def whole_span(spectrum: Spectrum) -> Span:
    """Its lowest and highest wavelength, roughly."""
    lows, highs = zip(*spectrum.spans(), strict=True)
    return float(min(lows)), float(max(highs))


def in_unit_that_meets(spectrum: Spectrum, template: Span) -> Spectrum:
    """The spectrum in the unit under which it overlaps a template, if its own was a guess."""
    origin = spectrum.provenance
    if not origin.unit_guessed or (factor := factor_to_meet(whole_span(spectrum), template)) == 1:
        return spectrum
    low, high = whole_span(spectrum)
    span = factor * low, factor * high
    origin = replace(origin, unit_guessed=False, likely_medium=customary_medium(span))
    return replace(
        spectrum,
        wave=[factor * order for order in split_orders(spectrum.wave)],
        medium=spectrum.medium or ("vacuum" if is_always_vacuum(span) else None),
        provenance=origin.with_notes(unit_note("spectrum", factor)),
    )
