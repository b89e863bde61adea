"""Exposures kept in memory between the passes of a co-addition, as far as there is room."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mlccf_cli.exposure.preparation import ReusedSpectrum
from mlccf_cli.records.spectrum import Spectrum, split_orders

Read = Callable[[str], Spectrum]
"""An exposure, by its name."""

CACHE_BYTES = 80 * 2**20
"""With the sums' own ``LAYER_BYTES``, it leaves a process that co-adds HARPS under 500 MB."""
PREPARED_BYTES_PER_PIXEL = 60
"""The selected pixels in double precision, and their normalised blocks."""
_BOOKKEEPING = threading.Lock()
"""The threads of a cluster's worker share one cache."""

_Kept = tuple[ReusedSpectrum, int, int]
"""With its bytes, and those of its prepared form."""


class SpectrumCache:
    """The first spectra that fit stay: passes go round, so evicting old ones would gain nothing.

    While all of them fit in prepared form too, they keep that as well.
    """

    def __init__(self) -> None:
        self._kept: dict[str, _Kept] = {}
        self._bytes = self._prepared_bytes = 0

    def get(self, name: str, read: Callable[[], Spectrum]) -> Spectrum:
        """The spectrum of this name, from ``read`` unless it was kept."""
        if (kept := self._kept.get(name)) is None:
            fresh = read()
            with _BOOKKEEPING:
                kept = self._kept.get(name) or self._keep(name, fresh)
            if kept is None:
                return ReusedSpectrum.of(fresh)
        return kept[0] if self._is_roomy else ReusedSpectrum.of(kept[0])

    def release(self, name: str) -> None:
        """Make room, once an exposure has its row."""
        with _BOOKKEEPING:
            if kept := self._kept.pop(name, None):
                self._bytes -= kept[1]
                self._prepared_bytes -= kept[2]

    @property
    def _is_roomy(self) -> bool:
        return self._bytes + self._prepared_bytes <= CACHE_BYTES

    def _keep(self, name: str, spectrum: Spectrum) -> _Kept | None:
        arrays = [spectrum.wave, spectrum.flux, spectrum.error, spectrum.blaze]
        if sky := spectrum.provenance.sky:
            arrays += [sky.wave, sky.flux, sky.error]
        # The exposures of a night often share one wavelength solution, the largest of the arrays.
        last = next(reversed(self._kept.values()))[0].wave if self._kept else None
        if type(last) is type(spectrum.wave) is np.ndarray and np.array_equal(last, spectrum.wave):
            spectrum, arrays = replace(spectrum, wave=last), arrays[1:]
        orders = [x for values in arrays if values is not None for x in split_orders(values)]
        owners = {id(owner): owner for owner in map(_owner, orders)}
        size = sum(getattr(owner, "nbytes", None) or len(owner) for owner in owners.values())
        if self._bytes + size > CACHE_BYTES:
            return None
        prepared = PREPARED_BYTES_PER_PIXEL * sum(map(len, split_orders(spectrum.wave)))
        was_roomy, self._kept[name] = self._is_roomy, (ReusedSpectrum.of(spectrum), size, prepared)
        self._bytes += size
        self._prepared_bytes += prepared
        if was_roomy and not self._is_roomy:
            for other, _, _ in self._kept.values():
                other.last.clear()
        return self._kept[name]


def _owner(array: Any) -> Any:
    """A view into a file's bytes holds all of them."""
    while isinstance(array, np.ndarray) and array.base is not None:
        array = array.base
    return array.obj if isinstance(array, memoryview) else array
