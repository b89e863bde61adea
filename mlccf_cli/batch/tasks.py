"""The work on one input, which always ends in a row and never in an exception."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from mlccf_cli import verdict
from mlccf_cli.batch.inputs import SPECTRUM_NAME, Input
from mlccf_cli.errors import MlccfError, UnreadableError, WrongKindError
from mlccf_cli.results import Exposure, Measurement, Note
from mlccf_cli.spectrum import Spectrum

T = TypeVar("T")
U = TypeVar("U")


def exposure_of(item: Input, read: Callable[[str], Spectrum]) -> Spectrum:
    spectrum = read(item.path)
    if (
        item.found
        and spectrum.frame == "rest"
        and spectrum.provenance.sources["instrument"] == "plain"
    ):
        raise WrongKindError(f"{item.path}: a template among the exposures.")
    return spectrum


def guarded(
    item: Input, blank: Exposure, method: str, work: Callable[[], T]
) -> T | Measurement | None:
    """The result of ``work``, or a failed row of the result table."""
    return attempt(item, work, partial(verdict.failure, blank, method))


def with_file(row: Measurement, make: Callable[[], None]) -> Measurement:
    """A file that cannot be made must not cost the velocity."""
    problem = attempt(Input(row.file), make, str)
    return verdict.noted(row, [Note("not_saved", problem)] if problem else [])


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


def stems(paths: Sequence[str]) -> list[str]:
    """For the files made from each input. Namesakes get a mark of their path."""
    names = [SPECTRUM_NAME.sub("", Path(path).name) for path in paths]
    repeats = Counter(name.lower() for name in names)
    return [
        name + "_" + hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:8]
        if repeats[name.lower()] > 1
        else name
        for name, path in zip(names, paths, strict=True)
    ]
