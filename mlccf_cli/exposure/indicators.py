"""What tells a planet from a spot: how the lines change against the template, and the cores of
some.

The chromatic index and the differential line width follow Zechmeister et al. 2018 (A&A 609, A12).
Here the lines' depth is fitted with the width, so a change of depth alone gives none.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats, ratio, sorted_median
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SIGMA_PER_MAD, TINY_DOUBLE
from mlccf_cli.exposure.index_spikes import bridge_hits, find_hits
from mlccf_cli.exposure.preparation import PreparedSpectrum
from mlccf_cli.fit.refine import Fit, refine
from mlccf_cli.frames.medium import convert_medium
from mlccf_cli.model.airglow import subtract_sky
from mlccf_cli.model.light import Light, LineChange, blur
from mlccf_cli.records.spectrum import Spectrum


class Band(NamedTuple):
    """Between two velocities from a wavelength in air."""

    angstrom: float
    low_kms: float
    high_kms: float
    is_triangle: bool = False


def _around(angstrom: float, kms: float) -> Band:
    return Band(angstrom, -kms, kms)


def _beside(angstrom: float, near_kms: float, far_kms: float) -> list[Band]:
    return [Band(angstrom, -far_kms, -near_kms), Band(angstrom, near_kms, far_kms)]


INDICES: dict[str, list[tuple[list[Band], list[Band]]]] = {
    "halpha": [([_around(6562.808, 40)], _beside(6562.808, 100, 300))],
    "na_d": [
        (
            [_around(5889.951, 15), _around(5895.924, 15)],
            [_around(x, 40) for x in (5885.0, 5892.94, 5905.0)],
        )
    ],
    "ca_hk": [
        (
            [
                Band(x, -1.09 / x * C_KMS, 1.09 / x * C_KMS, is_triangle=True)
                for x in (3933.664, 3968.470)
            ],
            [_around(x, 10 / x * C_KMS) for x in (3901.07, 4001.07)],
        )
    ],
    "ca_irt": [([_around(x, 15)], _beside(x, 200, 300)) for x in (8498.02, 8542.09, 8662.14)],
}
"""For each: the cores and the reference bands of one or more ratios, of which those that are
covered are averaged. Ca H and K has the bands of Duncan et al. 1991."""

_LEAST_COVERED = 0.9
"""Of a band's weight, which good pixels must hold."""
_MOST_HIT = 0.5
"""Of a band's weight, which may be bridged over cosmic rays."""

_NOISE_PIXELS = 40
"""Without the file's errors, the noise is taken from the band and so many pixels on each side."""

_Order = tuple[Floats, Floats, Floats | None]
"""Wavelength as the file gives it, flux, and error."""


def fit_indicators(fit: Fit, light: Light, used: Bools) -> dict[str, Any]:
    """The chromatic index and the differential line width, as two more components of the fit."""
    middle, scale = float(fit.likelihood.equations.centres.mean()), light.template.scale
    chromatic = LineChange("crx", light, lambda shape, x: shape.slope * (x - middle))
    model = fit.model + chromatic.fitted(10 * scale) + blur("dlw", light).fitted(scale**2)
    final = refine(model, fit.blocks, used, weigh=None, passes=1).solved(used)
    errors = np.sqrt(np.abs(np.diagonal(final.likelihood.covariance_of("crx", "dlw"))))
    return (
        {
            "crx_kms": C_KMS * final.model["crx"].value,
            "crx_err_kms": float(C_KMS * errors[0]),
            "dlw_km2s2": C_KMS**2 * final.model["dlw"].value,
            "dlw_err_km2s2": float(C_KMS**2 * errors[1]),
        }
        if np.isfinite(errors).all()
        else {}
    )


def line_indices(prepared: PreparedSpectrum, lag: float) -> dict[str, Any]:
    """In the star's frame, on the pixels as the file has them, less its sky and over its blaze."""
    spectrum = prepared.spectrum
    spectrum = subtract_sky(spectrum) if "sky" in prepared.air.corrections else spectrum
    medium = prepared.media[0] or spectrum.provenance.likely_medium or "air"
    ruler = prepared.air.ruler if "zero_point" in prepared.air.corrections else None
    factor = math.exp(lag - prepared.selection.lag + to_lag(ruler.offset_kms if ruler else 0))
    spans, result = np.array(spectrum.spans()), {}

    def ends(band: Band) -> Floats:
        centre = convert_medium(np.array(band.angstrom), "air", medium) * factor
        return np.asarray(centre * (1 + np.array(band[1:3]) / C_KMS))

    def mean(band: Band, beside: Sequence[Band]) -> tuple[float, float] | None:
        """From the order that holds all the bands, if one does: its blaze then nearly cancels."""
        for wanted in ([ends(x) for x in beside], [ends(band)]):
            margins = np.minimum(np.min(wanted) - spans[:, 0], spans[:, 1] - np.max(wanted))
            if margins.max() > 0:
                return _band_mean(_order(spectrum, int(margins.argmax()) + 1), ends(band), band)
        return None

    for name, ratios in INDICES.items():
        found = []
        for cores, references in ratios:
            means = [x for band in cores + references if (x := mean(band, cores + references))]
            if len(means) == len(cores + references):
                (core, core_error) = _averaged(means[: len(cores)])
                (level, level_error) = _averaged(means[len(cores) :])
                if level > 3 * level_error:
                    found.append(
                        (core / level, math.hypot(core_error, core / level * level_error) / level)
                    )
        if found:
            result[name], result[f"{name}_err"] = _averaged(found)
    return result


def _averaged(values: Sequence[tuple[float, float]]) -> tuple[float, float]:
    return sum(x[0] for x in values) / len(values), math.hypot(*(x[1] for x in values)) / len(
        values
    )


def _order(spectrum: Spectrum, number: int) -> _Order:
    ((_, wave, flux, error, blaze),) = spectrum.orders([number])
    if blaze is None:
        return wave, flux, error
    return wave, ratio(flux, blaze, fill=np.nan), None if error is None else ratio(error, blaze)


def _band_mean(order: _Order, ends: Floats, band: Band) -> tuple[float, float] | None:
    """Each pixel counts by the share of the band that it covers."""
    wave, flux, error = order
    middle = int(np.nanargmin(np.abs(wave - ends.mean())))
    step = abs(wave[min(middle + 1, len(wave) - 1)] - wave[max(middle - 1, 0)]) / 2
    if not step > 0:
        return None
    reach = int(np.ptp(ends) / step * 0.6) + _NOISE_PIXELS
    near = slice(max(middle - reach, 0), middle + reach + 1)
    wave, flux = wave[near], flux[near]
    half = np.abs(np.gradient(wave)) / 2
    edges = np.clip(2 * (np.array([wave - half, wave + half]) - ends.mean()) / np.ptp(ends), -1, 1)
    below = edges - edges * np.abs(edges) / 2 if band.is_triangle else edges / 2
    good = np.isfinite(flux + wave) & (flux != 0)
    weight = np.nan_to_num(below[1] - below[0]) * good
    if weight.sum() < _LEAST_COVERED or good.sum() < MIN_PIXELS:
        return None
    weight, wave, flux = weight[good] / weight.sum(), wave[good], flux[good]
    noise = None if error is None else error[near][good]
    if noise is None or not np.all((noise > 0) & (noise < np.inf)):
        # Fourth differences barely see the lines. Photons are noisier where there are more.
        level = max(sorted_median(np.abs(flux)), TINY_DOUBLE)
        shape = np.sqrt(np.maximum(ndimage.uniform_filter1d(flux, 5) / level, 0.2))
        noise = (
            shape
            * SIGMA_PER_MAD
            * sorted_median(np.abs(np.diff(flux, 4) / shape[2:-2]))
            / math.sqrt(70)
        )
    hits = find_hits(flux, noise, C_KMS * step / ends.mean())
    if weight[hits].sum() > _MOST_HIT:
        return None
    flux, noise = (bridge_hits(wave, x, hits) for x in (flux, noise))
    return float(weight @ flux), float(np.linalg.norm(weight * noise))
