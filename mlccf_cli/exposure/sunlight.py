"""Whether an exposure may hold moonlight or twilight, and what that means for its row."""

import math
from dataclasses import dataclass
from functools import partial

from mlccf_cli.base.doppler import to_kms, to_lag
from mlccf_cli.base.flags import OK, Flag, Note
from mlccf_cli.base.settings import RESOLUTION_RANGE
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.exposure.preparation import PreparedSpectrum
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.sunlight import TOLERANCE, Sunlight, has_sunlight
from mlccf_cli.frames.solar_system import find_body
from mlccf_cli.frames.sunlight import Skylight, find_skylight
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.model.light import lights_of
from mlccf_cli.records.results import Measurement
from mlccf_cli.templates.template import Template

SOLAR_TEMPLATE_RESOLUTION = 80_000
"""About that of the built-in Sun's lines."""
_DARK_ANGSTROM = 14_000.0
"""Beyond this the sky scatters so little that it is dark once the Sun is four degrees down."""
_EXACT_KMS = 0.15
"""Pure sunlight is measured within this of its ephemeris."""


@dataclass(frozen=True)
class SkyOfExposure:
    """The sunlight in the sky during an exposure, and its model for the exposure's pixels."""

    sky: Skylight
    sunlight: Sunlight

    @classmethod
    def of(cls, prepared: PreparedSpectrum) -> "SkyOfExposure | None":
        """None under a dark sky, or without a time, a site and the observer's frame."""
        spectrum, pieces = prepared.spectrum, prepared.selection.pieces
        sky = find_skylight(spectrum.pointing, spectrum.provenance.exposure_s)
        frame = ObserverFrame.of(spectrum, prepared.selection)
        is_infrared = min(x.log_wave[0] for x in pieces) > math.log(_DARK_ANGSTROM)
        if sky is None or not frame.is_known or (is_infrared and sky.sun_deg < -4):
            return None
        if find_body(spectrum):  # Sunlight is then the target.
            return None
        template = partial(_solar_template, pieces[len(pieces) // 2].pixel, frame.medium)
        return cls(sky, Sunlight(frame.lag + to_lag(sky.kms), template))

    def notes(self, fit: Fit, row: Measurement) -> list[Note]:
        """A flag if sunlight was taken out, or may be what was measured."""
        cause, kms = self.sky.cause, to_kms(self.sunlight.lag)
        if row.rv_kms is None or row.rv_err_kms is None:
            return []
        if has_sunlight(fit):
            strengths = {x.name: fit.strength(x) for x in lights_of(fit.model)}
            share = strengths["sun"] / strengths["star1"]
            text = (
                f"Sunlight at {kms:+.1f} km/s, from {cause}, was taken out. "
                f"Its lines are {share:.2g} times as strong as the star's."
            )
            if share > 1:
                return [Flag.SUNLIGHT.note(text)]
            return [Flag.SUNLIGHT.note(text, "", status=OK)]
        apart = abs(kms - row.rv_kms)
        is_near = apart < to_kms(TOLERANCE) + 3 * row.rv_err_kms
        is_exact = apart < _EXACT_KMS + row.rv_err_kms < to_kms(TOLERANCE)
        if is_near and (self.sky.is_bright or is_exact) and self.sunlight.is_measured(fit):
            return [
                Flag.SUNLIGHT.note(f"This is the velocity of {cause}, which may outshine the star.")
            ]
        return []


def _solar_template(pixel: float, medium: str, low: float, high: float) -> LogTemplate:
    """Sunlight is as sharp as the spectrograph, whose profile spans some two and a half pixels."""
    resolution = max(float(f"{1 / pixel / 2.5:.1g}"), RESOLUTION_RANGE[0])
    sun = Template.built_in("sun").broadened(
        resolution=resolution if resolution < SOLAR_TEMPLATE_RESOLUTION else None
    )
    return sun.within(low, high).in_medium(medium, "vacuum").log
