"""The work on one input, which always ends in a row and never in an exception."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from mlccf_cli import verdict
from mlccf_cli.batch.inputs import SPECTRUM_NAME, Input
from mlccf_cli.batch.series import Bank, Selves
from mlccf_cli.errors import MlccfError, UnreadableError, WrongKindError
from mlccf_cli.formats.correlations import write_correlations
from mlccf_cli.formats.overrides import Reader
from mlccf_cli.results import Exposure, Measurement
from mlccf_cli.spectrum import Spectrum

T = TypeVar("T")
U = TypeVar("U")


def exposure_of(item: Input, reader: Reader) -> Spectrum:
    spectrum = reader.spectrum(item.path)
    if (
        item.found
        and spectrum.frame == "rest"
        and spectrum.provenance.sources["instrument"] == "plain"
    ):
        raise WrongKindError(f"{item.path}: a template among the exposures.")
    return spectrum


@dataclass(frozen=True)
class MeasureTask:
    """What ``ccf`` does to each of its inputs."""

    series: Bank | Selves
    reader: Reader
    method: str

    def __post_init__(self) -> None:
        # Freeing one large block tells glibc's allocator to keep, rather than return and fault in
        # again, the memory that each exposure needs.
        np.empty(31 * 2**20, np.uint8)

    def survey(self, item: Input) -> None:
        """A file that cannot be read is passed over here; it gets its row later."""
        attempt(item, lambda: self.series.objects.add(exposure_of(item, self.reader)), str)

    def __call__(self, item: Input, save_as: Path | None) -> Measurement | None:
        blank = Exposure(file=item.path, template=self.series.name)
        return guarded(item, blank, self.method, lambda: self._measure(item, save_as))

    def _measure(self, item: Input, save_as: Path | None) -> Measurement:
        result = self.series.measure(exposure_of(item, self.reader))
        if save_as is not None and result.correlations is not None:
            try:
                write_correlations(result.correlations, save_as)
            except MlccfError as error:
                result = replace(
                    result,
                    status="failed" if result.status == "failed" else "warning",
                    flags=(*result.flags, error.flag),
                    message=f"{result.message} {error}".strip(),
                )
        return replace(result, correlations=None)


def guarded(
    item: Input, blank: Exposure, method: str, work: Callable[[], T]
) -> T | Measurement | None:
    """The result of ``work``, or a failed row of the result table."""
    return attempt(item, work, partial(verdict.failure, blank, method))


def attempt(item: Input, work: Callable[[], T], failed: Callable[[MlccfError], U]) -> T | U | None:
    """None for a file met in a directory that proves to be of another kind."""
    try:
        if item.problem:
            raise UnreadableError(item.problem)
        return work()
    except MlccfError as error:
        return None if item.found and isinstance(error, WrongKindError) else failed(error)
    except Exception as error:  # One odd file must not cost the rest of the night.
        text = (
            f"{item.path}: mlccf failed on it ({type(error).__name__}: {error}). This is a fault "
            "in mlccf; please report it with the file."
        )
        return failed(MlccfError(text, "internal_error"))


def ccf_paths(folder: Path, inputs: Sequence[Input]) -> list[Path]:
    """NAME_ccf.fits for each input. Namesakes from different folders get a mark of their path."""
    stems = [SPECTRUM_NAME.sub("", Path(item.path).name) for item in inputs]
    repeats = Counter(stem.lower() for stem in stems)
    paths = []
    for stem, item in zip(stems, inputs, strict=True):
        if repeats[stem.lower()] > 1:
            stem += "_" + hashlib.sha256(os.fsencode(os.path.realpath(item.path))).hexdigest()[:8]
        paths.append(folder / f"{stem}_ccf.fits")
    return paths
