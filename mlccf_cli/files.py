"""Writing a file so that it is either whole or untouched."""

import os
from pathlib import Path

from mlccf_cli.errors import MlccfError


def write_whole(path: Path, content: bytes) -> None:
    try:
        if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
            path.write_bytes(content)
            return
        target = path.resolve()
        draft = target.with_name(f".mlccf-{os.getpid()}.part")
        try:
            draft.write_bytes(content)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise MlccfError(
            f"{path}: cannot write it ({error.strerror}). Free some space or choose another place.",
            "not_saved",
        ) from error
