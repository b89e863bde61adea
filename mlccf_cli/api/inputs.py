"""From the spectra that a caller gives, on the disk or in memory, to the inputs of a run."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import is_path
from mlccf_cli.batch.attempts import attempt_each_star
from mlccf_cli.batch.ledger import Advance
from mlccf_cli.formats.files.inputs import Input, expand_inputs
from mlccf_cli.formats.spectrum.foreign import SPECTRUM_KINDS, as_spectrum, is_spectrum
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.copies import Fingerprint, SeenExposures, repeated
from mlccf_cli.series.objects import ObjectIdentity, ObjectIndex, estimate_information


def gather_inputs(
    spectra: Any, leave_out: Iterable[str | Path] = (), *, may_be_empty: bool = False
) -> list[Input]:
    """``spectra`` is one or several: files, directories, globs, @LIST, or spectra in memory."""
    given = [spectra] if is_path(spectra) or is_spectrum(spectra) else spectra
    if not isinstance(given, Iterable) or isinstance(given, Mapping | bytes):
        raise MlccfError(
            f"{type(spectra).__name__} is no series. Give a list, each item {SPECTRUM_KINDS}."
        )
    given = list(given)
    if not given:
        raise MlccfError("There is no spectrum to measure. Give at least one.")
    if all(map(is_path, given)):
        return expand_inputs([os.fspath(x) for x in given], leave_out, may_be_empty=may_be_empty)
    inputs: list[Input] = []
    for one in given:
        if is_path(one):
            inputs += expand_inputs([os.fspath(one)], leave_out)
        else:
            spectrum = as_spectrum(one)
            inputs.append(Input(spectrum.name, spectrum=spectrum))
    return _name_apart(inputs)


def _name_apart(inputs: list[Input]) -> list[Input]:
    """A run tells exposures apart by name, so one with none, or with another's, gets a number.

    The same spectrum given twice keeps one name, lest it be measured against its own noise.
    """
    counts, result = Counter(item.path for item in inputs), []
    names: dict[tuple[str, str], str] = {}
    for number, item in enumerate(inputs, start=1):
        if item.spectrum is not None and (not item.path or counts[item.path] > 1):
            name = f"{item.path or 'spectrum'} {number}"
            item = replace(item, path=names.setdefault((item.path, item.spectrum.checksum()), name))
        result.append(item)
    return result


def survey_one_object(
    inputs: Sequence[Input], read: Callable[[Input], Spectrum], advance: Advance
) -> tuple[dict[str, Input], list[str]]:
    """The exposures by name, the best first, and why any others are left out.

    Raises ``MlccfError`` if they are of several objects.
    """
    objects, seen, items, titles, problems = ObjectIndex(), SeenExposures(), {}, {}, []
    for whole in inputs:
        for item, outcome in attempt_each_star(whole, read, lambda item, error: str(error)):
            if isinstance(outcome, str):
                problems.append(outcome)
            elif (first := seen.first(item.name, Fingerprint.of(outcome))) != item.name:
                problems.append(f"{item.name}: left out. {repeated(first).message}")
            else:
                merit, items[item.name] = estimate_information(outcome), item
                key = objects.add(ObjectIdentity.of(outcome), item.name, merit)
                titles[key] = objects.title(key) or "unnamed"
        advance(1)
    if len(titles) > 1:
        names = ", ".join(list(titles.values())[:5])
        raise MlccfError(
            f"These are of {len(titles)} objects ({names}). Give those of one, or --object."
        )
    return {name: items[name] for key in titles for name in objects.best_first(key)}, problems
