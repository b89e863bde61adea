"""What ``todcor`` adds to a file of saved CCFs."""

from typing import Any

import numpy as np
from astropy.io import fits

from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.core.pair_sums import KINDS, PairSums, TemplateProducts
from mlccf_cli.formats.files.fitsfile import Hdu, escape_text, unescape_text
from mlccf_cli.records.results import SavedPair

_RATIO_CARDS = ("LOGRATIO", "SLOPE", "PIVOT", "COV11", "COV12", "COV22")
_MAX_WIDTH = 0.1
"""In ln(lambda). No template has lines 30,000 km/s wide."""


def to_hdus(pair: SavedPair) -> list[Any]:
    """The HDUs SUMS1, SUMS2 and PAIR."""
    sums, law = pair.sums, pair.prior.ratio
    columns = {"TOTAL": sums.total, "NPIX": sums.n_pixels, "CENTRE": sums.centres}
    images = []
    for number, (curves, vsini_kms) in enumerate(zip(sums.stars, pair.vsini_kms, strict=True), 1):
        columns[f"STEEP{number}"] = curves.steepness
        images.append(fits.ImageHDU(curves.values.astype(np.float32), name=f"SUMS{number}"))
        cards = {"ANCHOR": curves.anchor, "STEP": curves.step, "WIDTH": curves.width}
        images[-1].header.update(cards, MIDDLE=curves.middle)
        if vsini_kms is not None:
            images[-1].header["VSINI"] = (vsini_kms, "[km/s]")
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "D", array=values) for name, values in columns.items()], name="PAIR"
    )
    table.header.update(
        TEMPLAT2=escape_text(pair.template2),
        TPLSUM2=pair.template2_checksum,
        ALIKE=int(pair.alike),
        SEEN=int(pair.prior.seen),
        BLENDSIG=pair.blend_significance,
        EXCESS=pair.excess,
    )
    if law is not None:
        values = law.log, law.slope, law.pivot, *law.covariance[np.triu_indices(2)]
        table.header.update(zip(_RATIO_CARDS, values, strict=True))
    return [*images, table]


def from_hdus(hdus: dict[str, Hdu], n_rows: int) -> SavedPair:
    """Raises ``ValueError`` or ``LookupError`` if they are damaged."""
    table, images = hdus["PAIR"], (hdus["SUMS1"], hdus["SUMS2"])
    total, n_pixels, centres, *steepness = (
        np.array(table.column(name), float)
        for name in ("TOTAL", "NPIX", "CENTRE", "STEEP1", "STEEP2")
    )
    stars = []
    for hdu, steep in zip(images, steepness, strict=True):
        anchor, step, middle, width = _numbers(hdu, "ANCHOR", "STEP", "MIDDLE", "WIDTH")
        values = hdu.image().astype(np.float32)
        sound = values.shape[:-1] == (len(KINDS), n_rows) and len(total) == n_rows
        if not (sound and 8 <= middle < values.shape[2] - 8 and 0 < step < width < _MAX_WIDTH):
            raise ValueError("the sums do not fit together")
        if not all(np.isfinite(x).all() for x in (values, total, n_pixels, centres, steep)):
            raise ValueError("the sums are not finite")
        stars.append(TemplateProducts(anchor, step, int(middle), values, width, steep))
    law, header = None, table.header
    if header.number("LOGRATIO") is not None:
        log, slope, pivot, one, both, two = _numbers(table, *_RATIO_CARDS)
        law = LightRatio(log, slope, pivot, np.array([[one, both], [both, two]]))
    return SavedPair(
        sums=PairSums((stars[0], stars[1]), total, n_pixels, centres),
        prior=PairPrior(law, seen=bool(header.number("SEEN"))),
        template2=unescape_text(header.text("TEMPLAT2")),
        template2_checksum=header.text("TPLSUM2"),
        vsini_kms=(images[0].header.number("VSINI"), images[1].header.number("VSINI")),
        alike=bool(header.number("ALIKE")),
        blend_significance=header.number("BLENDSIG") or 0.0,
        excess=header.number("EXCESS") or 1.0,
    )


def _numbers(hdu: Hdu, *keys: str) -> list[float]:
    values = [value for key in keys if (value := hdu.header.number(key)) is not None]
    if len(values) < len(keys):
        raise ValueError(f"{hdu.name} lacks one of {', '.join(keys)}")
    return values
