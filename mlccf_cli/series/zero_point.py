"""Put a co-added or a separated spectrum at rest."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mlccf_cli.base.doppler import to_kms, to_lag
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.exposure.measurement import measure_exposure
from mlccf_cli.exposure.preparation import ReusedSpectrum
from mlccf_cli.exposure.request import Request
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Provenance, Spectrum
from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates
from mlccf_cli.series.template_choice import choose_template
from mlccf_cli.templates.catalogue import star_types
from mlccf_cli.templates.gridded import GriddedSpectrum
from mlccf_cli.templates.loading import TemplateOptions
from mlccf_cli.templates.template import Template

RELATIVE = Flag.RELATIVE.note(
    "No built-in template matches this star, so its velocities are relative, with a mean near zero."
)
_DOUBTFUL = {Flag.FEW_LINES, Flag.WEAK_PEAK, Flag.ORDERS_DISAGREE}
"""A match with one of these sets no zero point."""
ROUGH_KMS = 1.0
"""A match with a larger error is worse than any cool type's own zero point."""
_LIKE = 0.4
"""A correlation that the smeared lines of a second star cannot give."""


def is_doubtful(result: Measurement) -> bool:
    """Whether a match is too unsure to build on."""
    return result.rv_kms is None or bool(_DOUBTFUL & set(result.flags))


def measure_by_type(spectrum: Spectrum, request: Request) -> tuple[Template, Measurement]:
    """The likeliest built-in template, and the row against it."""
    kind = choose_template(spectrum, TemplateOptions().load(Reader(), None), request)
    return kind, measure_exposure(spectrum, [kind], request)[0]


def _or_by_one_exposure(
    result: Measurement, state: LeaveOneOutTemplates, reference: Spectrum
) -> Measurement:
    """The wings of broad lines may have gone into the sum's continuum; an exposure has them."""
    member = state.members.get(reference.name)
    error = np.inf if is_doubtful(result) else result.rv_err_kms or 0.0
    if member is None or member.result.template2 or error < ROUGH_KMS:
        return result
    own = measure_by_type(reference, replace(state.request, blind_to=0.0))[1]
    if own.rv_kms is None or is_doubtful(own) or (own.rv_err_kms or 0.0) > error:
        return result
    return replace(own, rv_kms=to_kms(to_lag(own.rv_kms) - member.lag))


def as_spectrum_at_rest(
    star: GriddedSpectrum, medium: str | None, reference: Spectrum, every: int
) -> Spectrum:
    """Every n-th point of a spectrum that was made from exposures like the ``reference``."""
    likely = reference.provenance.likely_medium or "air"
    wave, flux = np.exp(star.log_wave), np.where(star.known, star.flux, np.nan)
    origin = Provenance(likely_medium=likely)
    return ReusedSpectrum.of(
        Spectrum(wave[::every], flux[::every], medium=medium, frame="rest", provenance=origin)
    )


def find_rest(
    whole: Spectrum,
    reference: Spectrum,
    rv_range: tuple[float, float],
    spares: Sequence[Template] = (),
    better: Callable[[Measurement], Measurement] = lambda row: row,
    like: float = _LIKE,
) -> tuple[Measurement, tuple[Note, ...]] | None:
    """Such a spectrum's row against the likeliest built-in template, else against a spare that
    correlates as much as ``like``, and the doubts about that zero point. Else None."""
    request = Request(rv_range=rv_range, tellurics=None, shape=False)
    result = better(measure_by_type(whole, request)[1])
    for spare in (x for x in spares if not x.drawing) if is_doubtful(result) else ():
        guess = reference.provenance.likely_medium or spare.label.meets or spare.label.medium
        same = replace(whole, provenance=Provenance(likely_medium=guess))
        other = measure_exposure(same, [spare], request)[0]
        if not is_doubtful(other) and (other.peak or 0) > like:
            result, whole = other, same
            break
    if is_doubtful(result):
        return None
    notes: tuple[Note, ...] = ()
    if whole.medium is None and whole.provenance.likely_medium:
        text = (
            f"The zero point takes the spectra to be in {whole.provenance.likely_medium}; "
            "if wrong, that is 83 km/s."
        )
        notes = (Flag.MEDIUM_ASSUMED.note(text),)
    if (error := result.rv_err_kms or 0.0) > ROUGH_KMS:
        text = f"The zero point, from {result.template}, is good to only {error:.2g} km/s."
        notes += (Flag.ROUGH_ZERO_POINT.note(text),)
    return result, notes


def set_zero_point(
    state: LeaveOneOutTemplates, reference: Spectrum, spares: Sequence[Template] = ()
) -> LeaveOneOutTemplates:
    """Put a co-added template at rest as ``find_rest`` says; else at the mean of the exposures."""
    # Every other grid point gives back the pixels, whose noise is independent.
    whole = as_spectrum_at_rest(state.star, state.guide.label.medium, reference, 2)
    better = partial(_or_by_one_exposure, state=state, reference=reference)
    found = find_rest(whole, reference, state.request.rv_range, spares, better)
    digest = hashlib.sha256(state.sums.total.astype("<f4").tobytes()).hexdigest()
    if found is None:
        zero = -float(np.mean([member.lag for member in state.members.values()]))
        guide = state.guide.relabelled(checksum=digest, notes=(RELATIVE,))
        return replace(state, guide=guide, zero=zero)
    result, notes = found
    known = star_types().get(result.template)
    return replace(
        state,
        guide=state.guide.relabelled(checksum=digest, notes=notes),
        zero=to_lag(result.rv_kms or 0.0),
        zero_point=result.template,
        zero_checksum=known.checksum if known else "",
    )
