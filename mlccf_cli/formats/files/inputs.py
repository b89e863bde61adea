"""Expand the command line's files, directories, globs and lists into the inputs of a run."""

import glob
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.files.encoding import decode
from mlccf_cli.records.spectrum import Spectrum

SPECTRUM_NAME = re.compile(
    r"\.(fits?|fts|txt|dat|csv|tsv|ecsv|ascii|asc|s|vot|votable|xml|nor|bwl|all)(\.gz|\.fz)?$",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Input:
    """One exposure to measure, or the reason why an argument gave none."""

    path: str
    found: bool = False
    """Met in a directory rather than named: passed over if it proves to be of another kind."""
    problem: str = ""
    """Why a directory or pattern gave no file."""
    empty: bool = False
    """It gave none yet, but may later."""
    spectrum: Spectrum | None = None
    """One that is in memory already. ``path`` is then only its name."""
    row: int | None = None
    """Which star, of a file with many."""
    star: str = ""
    """That star's name."""

    @property
    def name(self) -> str:
        """What tells it from every other exposure of a run."""
        return self.path if self.row is None else f"{self.path}[{self.row}]"

    def split(self, stars: Mapping[int, str]) -> list["Input"]:
        """An input for each of its stars. None of them is passed over unseen."""
        return [Input(self.path, row=row, star=name) for row, name in stars.items()]


def expand_inputs(
    arguments: Sequence[str],
    leave_out: Iterable[str | Path] = (),
    words: Callable[[str], bool] = lambda argument: False,
    *,
    may_be_empty: bool = False,
) -> list[Input]:
    """``leave_out`` holds files, such as the template, that directories and patterns skip.

    An argument for which ``words`` holds is a name, and is not looked for on the disk.
    """
    unwanted = {os.path.realpath(path) for path in leave_out}
    inputs = []
    for argument in arguments:
        is_list = argument.startswith("@") and not os.path.lexists(argument)
        for entry in _listed(argument[1:]) if is_list else [argument]:
            inputs += [Input(entry)] if words(entry) else _matches(entry, unwanted)
    if may_be_empty:
        inputs = [item for item in inputs if not item.empty]
    if (inputs or not may_be_empty) and all(item.problem for item in inputs):
        raise MlccfError(
            inputs[0].problem if inputs else "The list names no file. Give a path a line."
        )
    return inputs


def _matches(entry: str, unwanted: set[str]) -> list[Input]:
    if os.path.isdir(entry):
        try:
            names = sorted(os.listdir(entry))
        except OSError as error:
            return [Input(entry, problem=f"{entry}: {error.strerror}. Check its permissions.")]
        paths = [os.path.join(entry, n) for n in names if SPECTRUM_NAME.search(n) and n[0] != "."]
        found = [
            Input(path, found=True)
            for path in paths
            if not os.path.isdir(path) and os.path.realpath(path) not in unwanted
        ]
        problem = f"{entry}: no file to measure in this directory. Check the path."
    elif glob.escape(entry) != entry and not os.path.lexists(entry):
        found = [
            item
            for path in sorted(glob.glob(os.path.expanduser(entry), recursive=True))
            if os.path.realpath(path) not in unwanted
            for item in _matches(path, unwanted)
            if not item.problem
        ]
        problem = f"{entry}: no file matches this pattern. Check it."
    else:
        return [Input(entry)]
    return found or [Input(entry, problem=problem, empty=True)]


def _listed(name: str) -> Iterator[str]:
    """A path a line. Blank lines are skipped, and those that begin with # and name no file."""
    try:
        raw = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise MlccfError(
            f"@{name}: {error.strerror}. Give a text file with a path a line."
        ) from error
    content = decode(raw)
    # A shell writes names in whatever bytes they have; an editor, in its own encoding.
    native = {decode(name): os.fsdecode(name) for name in raw.splitlines() if b"\0" not in name}
    if "\0" in content or content.startswith("SIMPLE  ="):
        raise MlccfError(f"@{name}: not a text file. Give a path a line, or drop the @.")
    for line in re.split(r"[\r\n]+", content):
        exact = (name for name in (line, native.get(line, "")) if os.path.lexists(name))
        entry = next(exact, line.strip().rstrip("\x1a"))
        if len(entry) > 1 and entry[0] == entry[-1] and entry[0] in "\"'":
            entry = entry[1:-1]
        if entry and (not entry.startswith("#") or os.path.isfile(entry)):
            yield os.path.expanduser(entry)


def is_word(argument: str, words: Sequence[str]) -> bool:
    """A file of that name comes first."""
    return argument.lower() in words and not os.path.isfile(argument)
