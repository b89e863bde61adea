"""Each star's separated spectrum as users get it: normalised, with errors and what was assumed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.text import listed
from mlccf_cli.base.version import __version__
from mlccf_cli.formats.files.fitsfile import printable
from mlccf_cli.formats.saved import plain
from mlccf_cli.frames.medium import converted
from mlccf_cli.kernels.spline_fit import upper_envelope
from mlccf_cli.prepare.blocks import knot_spacing
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.disentangling import Disentangling
from mlccf_cli.series.separated_stars import SeparatedTemplates
from mlccf_cli.series.series_fit import shares_of
from mlccf_cli.series.zero_point import RELATIVE


@dataclass(frozen=True)
class SeparatedStar:
    """One star's spectrum at rest, in its own continuum. It is NaN where no exposure covers it."""

    wave_angstrom: Floats
    flux: Floats
    error: Floats
    medium: str | None
    share: float
    """Of the light, as assumed, in the middle of the spectrum."""
    zero_point: str
    """What put it at rest; ``relative`` if nothing could."""
    continuum: str
    """Where its continuum came from."""

    def spectrum(self, name: str, object_: str) -> Spectrum:
        """As Python callers get it."""
        return Spectrum(
            self.wave_angstrom,
            self.flux,
            error=self.error,
            medium=self.medium,
            frame="rest",
            name=name,
            object=object_,
        )

    def encode(self, cards: dict[str, object], remarks: Sequence[str]) -> bytes:
        """The bytes of its file in the plain layout, with further cards and remarks."""
        from astropy.io import fits

        own: dict[str, object] = {
            "SPECSYS": ("SOURCE", "at rest"),
            "ZEROPT": printable(self.zero_point),
            "LIGHT": (round(self.share, 6), "assumed share of the light"),
            "CONTFROM": self.continuum,
            "CREATOR": f"mlccf {__version__}",
        }
        if self.medium:
            own["AIRORVAC"] = self.medium[:3]
        own["COMMENT"] = printable(" ".join(remarks))
        errors = fits.ImageHDU(self.error.astype(np.float32), name="ERR")
        return plain.encode(self.wave_angstrom, self.flux, cards | own, [errors])


def separated_stars(found: Disentangling, templates: SeparatedTemplates) -> list[SeparatedStar]:
    """Each star's spectrum, in the medium of the exposures if they name one."""
    (spectra, errors), stars = found.own_spectra(), []
    shares, medium = (
        shares_of(found.fit.guesses, found.fit.log_wave),
        found.read(found.names[0]).medium,
    )
    for k, (guess, label) in enumerate(zip(found.fit.guesses, templates.labels, strict=True)):
        star, error = templates.star(k, spectra), errors[k] / shares[k]
        level = (
            1.0
            if guess.template
            else _envelope(
                star.flux, error, star.known, knot_spacing(2 * guess.core_width) / star.step
            )
        )
        inside = slice(star.known.argmax(), len(star.known) - star.known[::-1].argmax())
        flux, error = (np.where(star.known, x / level, np.nan)[inside] for x in (star.flux, error))
        log_wave = (
            converted(star.log_wave, label.medium, medium)
            if label.medium and medium
            else star.log_wave
        )
        stars.append(
            SeparatedStar(
                np.exp(log_wave[inside]),
                flux,
                error,
                medium or label.medium,
                float(np.median(shares[k, inside])),
                "relative" if RELATIVE in label.notes else found.zero_points[k],
                "a template" if guess.template else "the spectrum's top",
            )
        )
    return stars


def _envelope(flux: Floats, error: Floats, known: Bools, spacing: float) -> Floats:
    """A spline along the top of the flux, with knots so many points apart."""
    n_segments = math.ceil(len(flux) / spacing)
    padding = 0, n_segments * math.ceil(len(flux) / n_segments) - len(flux)
    values, noise, present = (np.pad(x, padding)[None].astype(float) for x in (flux, error, known))
    level = upper_envelope(values, present, noise, n_segments)
    return np.asarray(level[0, : len(flux)].clip(0.1))


def header_cards(found: Disentangling, rows: Sequence[Measurement]) -> dict[str, object]:
    """The cards that all the stars' files share."""
    return {
        "OBJECT": printable(found.read(found.names[0]).object),
        "NCOMBINE": (len(found.lags), "exposures separated"),
        "LIGHTSRC": found.ratio_source,
        "FLAGS": Flag.LITTLE_MOTION.value * _moves_little(rows),
    }


def _moves_little(rows: Sequence[Measurement]) -> bool:
    return 2 * sum(Flag.LITTLE_MOTION in x.flags for x in rows) > sum(
        x.rv2_kms is not None for x in rows
    )


def assumptions(
    found: Disentangling, stars: Sequence[SeparatedStar], rows: Sequence[Measurement]
) -> tuple[str, ...]:
    """In words: what the series cannot give, and what was taken. A fourth line is a warning."""

    def each(words: Sequence[str]) -> str:
        return words[0] if len(set(words)) == 1 else listed(words)

    shares = listed(f"{x.share:.3g}" for x in stars)
    lines = [
        f"Light: shares of {shares}, from {found.ratio_source}. Other shares scale each star's "
        "lines; --ratio sets them.",
        f"Continua: from {each([x.continuum for x in stars])}. Waves much longer than the stars' "
        "motion cannot be divided between them.",
        f"Zero points: {each([x.zero_point for x in stars])}. A series gives only how each star's "
        "velocity changes.",
    ]
    if _moves_little(rows):
        lines.append(
            f"{Flag.LITTLE_MOTION.value}: the stars move too little against each other, so each "
            "spectrum may hold the other's lines. Add other phases."
        )
    return tuple(lines)
