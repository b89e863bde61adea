"""Writing a file so that it is either whole or untouched."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TypeGuard

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag


def write_whole(path: Path, content: bytes | Iterable[bytes], *, locked: bool = False) -> None:
    """A ``locked`` file has one writer, so its draft can replace that of a run that was killed."""

    def fill(place: Path) -> None:
        with place.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)

    try:
        if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
            fill(path)
            return
        target = path.resolve()
        draft = target.with_name(
            f".{target.name}.part" if locked else f".mlccf-{os.urandom(16).hex()}.part"
        )
        try:
            fill(draft)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise not_saved(path, error) from error


def not_saved(path: Path, error: OSError) -> MlccfError:
    """The error for a file that could not be written."""
    return MlccfError(
        f"{path}: cannot write it ({error.strerror}). Free some space or choose another place.",
        Flag.NOT_SAVED,
    )


def is_path(value: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether this names a file, as text or as a path object."""
    return isinstance(value, str | os.PathLike)
