"""Which band of an IRAF cube is the star, by the BANDIDn cards."""

import re

from mlccf_cli.base.arrays import Floats
from mlccf_cli.formats.files.header import Header

_NOT_THE_STAR = re.compile(r"sky|backgr|noise|sigma|lamp|flat|arc\b|signal|wave|var", re.IGNORECASE)
_NOISE = re.compile(r"(noise|sigma)", re.IGNORECASE)


def split_bands(header: Header, image: Floats) -> tuple[dict[str, Floats], dict[str, str]]:
    """The flux and any error, with where each came from. An image without bands is all flux."""
    if image.ndim != 3:
        return {"flux": image}, {}
    # After a dash, IRAF lists the extraction's settings, which mention the background too.
    titles = [header.text(f"BANDID{n + 1}") for n in range(min(len(image), 99))]
    titles = [re.split(r" - |:", title)[0] for title in titles]
    star = next((i for i, title in enumerate(titles) if not _NOT_THE_STAR.search(title)), 0)
    bands = {"flux": star}
    if (noise := next((i for i, t in enumerate(titles) if _NOISE.match(t)), star)) != star:
        bands["error"] = noise
    origin = {role: f"band {i + 1} {titles[i]}".strip() for role, i in bands.items()}
    return {role: image[i] for role, i in bands.items()}, origin
