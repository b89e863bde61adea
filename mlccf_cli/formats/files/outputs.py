"""Whether a file may be written, asked before any work is done."""

import os
from collections.abc import Iterable
from pathlib import Path

from mlccf_cli.base.errors import MlccfError


def check_free(
    path: Path, *, overwrite: bool, inputs: Iterable[str] = (), otherwise: str = ""
) -> None:
    """Refuse, before any work is done, an output that could not or should not be written."""
    if path.is_dir():
        raise MlccfError(f"{path} is a directory. Give the name of a file.")
    if path.is_file():
        if any(is_same_file(path, name) for name in inputs):
            raise MlccfError(f"{path} is an input of this run. Choose another name for the output.")
        if not overwrite:
            raise MlccfError(f"{path} exists. Give --overwrite to replace it{otherwise}.")
    elif path.exists():
        return
    if not path.parent.is_dir():
        raise MlccfError(f"{path}: the directory {path.parent} does not exist. Make it first.")
    if not os.access(path.parent, os.W_OK):
        raise MlccfError(f"{path}: you may not write to {path.parent}. Choose another place.")


def make_folder(path: Path) -> None:
    """Make a directory and its parents. Raises ``MlccfError`` if that cannot be done."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MlccfError(
            f"{path}: cannot make this directory ({error.strerror}). Choose another place."
        ) from error


def is_same_file(path: Path, name: str) -> bool:
    """Whether a name leads to this file, by whatever links."""
    return os.path.exists(name) and path.samefile(name)
