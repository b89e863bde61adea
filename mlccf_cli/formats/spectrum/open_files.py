"""Files of many stars, kept open so that each star does not cost a reading of them all."""

import threading
from collections.abc import Callable
from typing import Any

from mlccf_cli.formats.spectrum.reading import SpectrumFile

KEPT_BYTES = 256 * 2**20
"""Those that were used last stay up to this size, and the very last whatever its size."""
_OPENING = threading.Lock()
"""The threads of a cluster's worker share them."""


class OpenFiles:
    """Each process has its own: they are not sent along with a job."""

    def __init__(self) -> None:
        self._files: dict[str, SpectrumFile] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenFiles, ()

    def get(self, path: str, open_: Callable[[], SpectrumFile]) -> SpectrumFile:
        """The file at this path, from ``open_`` unless it was kept."""
        file = self._files.get(path) or open_()
        if file.stars is not None:
            with _OPENING:
                self._files.pop(path, None)
                self._files[path] = file
                while len(self._files) > 1 and self._size() > KEPT_BYTES:
                    del self._files[next(iter(self._files))]
        return file

    def _size(self) -> int:
        return sum(len(hdu.data) for file in self._files.values() for hdu in file.document.hdus)
