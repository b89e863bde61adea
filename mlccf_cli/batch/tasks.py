"""The work on one input, which always ends in a row and never in an exception."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from mlccf_cli import verdict
from mlccf_cli.batch.inputs import Input
from mlccf_cli.errors import MlccfError, UnreadableError, WrongKindError
from mlccf_cli.formats import read
from mlccf_cli.formats.correlations import write_correlations
from mlccf_cli.measuring import measure
from mlccf_cli.results import Exposure, Measurement
from mlccf_cli.templates.template import Template

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class MeasureTask:
    """What ``ccf`` does to each of its inputs."""

    template: Template
    method: str
    rv_range: tuple[float, float]
    orders: Collection[int] | None
    exclude: Sequence[tuple[float, float]]
    bary: str
    medium: str | None
    frame: str | None

    def __call__(self, item: Input, save_as: Path | None) -> Measurement | None:
        blank = Exposure(file=item.path, template=self.template.name)
        return guarded(item, blank, self.method, lambda: self._measure(item.path, save_as))

    def _measure(self, path: str, save_as: Path | None) -> Measurement:
        spectrum = read(path)
        spectrum = replace(
            spectrum, medium=self.medium or spectrum.medium, frame=self.frame or spectrum.frame
        )
        result = measure(
            spectrum,
            self.template,
            method=self.method,
            rv_range=self.rv_range,
            orders=self.orders,
            exclude=self.exclude,
            bary=self.bary,
            keep_correlations=save_as is not None,
        )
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
    """The result of ``work``, or a failed row; None for a stray file of another kind."""
    try:
        if item.problem:
            raise UnreadableError(item.problem)
        return work()
    except MlccfError as error:
        if item.found and isinstance(error, WrongKindError):
            return None
        return verdict.failure(blank, method, error)
    except Exception as error:  # One odd file must not cost the rest of the night.
        text = (
            f"{item.path}: mlccf failed on it ({type(error).__name__}: {error}). This is a fault "
            "in mlccf; please report it with the file."
        )
        return verdict.failure(blank, method, MlccfError(text, "internal_error"))


def ccf_paths(folder: Path, inputs: Sequence[Input]) -> list[Path]:
    """NAME_ccf.fits for each input. Namesakes from different folders get a mark of their path."""
    stems = [re.sub(r"\.(fits?|fts)(\.gz)?$", "", Path(i.path).name, flags=re.I) for i in inputs]
    repeats = Counter(stem.lower() for stem in stems)
    paths = []
    for stem, item in zip(stems, inputs, strict=True):
        if repeats[stem.lower()] > 1:
            stem += "_" + hashlib.sha256(os.fsencode(os.path.realpath(item.path))).hexdigest()[:8]
        paths.append(folder / f"{stem}_ccf.fits")
    return paths
