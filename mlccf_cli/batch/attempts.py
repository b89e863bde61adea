"""The work on one input, which always ends in a row and never in an exception."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from mlccf_cli.base.errors import (
    ManyStarsError,
    MlccfError,
    OtherObjectError,
    UnreadableError,
    WrongKindError,
)
from mlccf_cli.base.flags import Flag
from mlccf_cli.exposure.flags import add_notes, failed_row
from mlccf_cli.formats.files.inputs import SPECTRUM_NAME, Input
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.records.results import Exposure, Measurement
from mlccf_cli.records.spectrum import Spectrum

T = TypeVar("T")
U = TypeVar("U")


def read_exposure(item: Input, reader: Reader, base: str = "") -> Spectrum:
    """The input's spectrum, under the input's name. A relative path starts at ``base``."""
    if item.spectrum is not None:
        return reader.exposure(replace(item.spectrum, name=item.path))
    spectrum = reader.spectrum(os.path.join(base, item.path), item.row)
    is_plain = spectrum.provenance.sources["instrument"] == "plain"
    if item.found and is_plain and spectrum.frame == "rest":
        raise WrongKindError(f"{item.path}: a template among the exposures.")
    return spectrum if spectrum.name == item.name else replace(spectrum, name=item.name)


def attempt_each_star(
    item: Input, work: Callable[[Input], T], failed: Callable[[Input, MlccfError], U]
) -> Iterator[tuple[Input, T | U]]:
    """The outcome for an input, or for each of its stars; none for what is passed over."""
    try:
        outcome = attempt(item, partial(work, item), partial(failed, item))
    except ManyStarsError as many:
        for star in item.split(many.stars):
            yield from attempt_each_star(star, work, failed)
    else:
        if outcome is not None:
            yield item, outcome


def attempt_row(
    item: Input, blank: Exposure, method: str, work: Callable[[], T]
) -> T | Measurement | None:
    """The result of ``work``, or a failed row of the result table."""
    return attempt(item, work, partial(failed_row, blank, method))


def save_beside(row: Measurement, make: Callable[[], None]) -> Measurement:
    """A file that cannot be made must not cost the velocity."""
    problem = attempt(Input(row.file), make, str)
    return add_notes(row, [Flag.NOT_SAVED.note(problem, "")] if problem else [])


def attempt(item: Input, work: Callable[[], T], failed: Callable[[MlccfError], U]) -> T | U | None:
    """None for another object, and for a file met in a directory that proves to be of another kind.

    Only ``ManyStarsError`` passes, for the caller to take the stars one by one.
    """
    try:
        if item.problem:
            raise UnreadableError(item.problem)
        return work()
    except ManyStarsError:
        raise
    except OtherObjectError:
        return None
    except MlccfError as error:
        return None if item.found and isinstance(error, WrongKindError) else failed(error)
    except MemoryError:
        text = f"{item.path}: there is too little memory for it. Give a smaller -j, or cut it down."
        return failed(MlccfError(text, Flag.TOO_LARGE))
    except Exception as error:  # One odd file must not cost the rest of the night.
        text = (
            f"{item.path}: mlccf failed on it ({type(error).__name__}: {error}). This is a fault "
            "in mlccf; please report it with the file."
        )
        return failed(MlccfError(text, Flag.INTERNAL_ERROR))


def output_stems(paths: Sequence[str]) -> list[str]:
    """For the files made from each input. Namesakes get a mark of their path."""
    names = [SPECTRUM_NAME.sub("", Path(path).name) for path in paths]
    repeats = Counter(name.lower() for name in names)
    return [
        name + "_" + hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:8]
        if repeats[name.lower()] > 1
        else name
        for name, path in zip(names, paths, strict=True)
    ]
