"""The folder that ``mlccf disentangle`` writes: all of its files, or none."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import write_whole
from mlccf_cli.formats.files.fitsfile import printable
from mlccf_cli.formats.files.outputs import check_free, make_folder
from mlccf_cli.records.separation import Disentangled
from mlccf_cli.report import columns, orbit_columns, tables
from mlccf_cli.series.separated_file import SeparatedStar

FILES = ("star1.fits", "star2.fits", "star3.fits", "rv.ecsv", "orbit.ecsv")


def check_folder(folder: Path | None, overwrite: bool, inputs: Sequence[str]) -> None:
    """Refuse, before any work is done, a folder whose files could not or should not be written."""
    if folder is None:
        return
    nearest = next(x for x in (folder, *folder.absolute().parents) if x.exists())
    if not nearest.is_dir():
        raise MlccfError(f"{nearest} is a file. Give -o a directory.")
    for name in FILES if nearest == folder else folder.absolute().relative_to(nearest).parts[:1]:
        check_free(nearest / name, overwrite=overwrite, inputs=inputs)


def write_folder(
    folder: Path,
    stars: Sequence[SeparatedStar],
    found: Disentangled,
    cards: Mapping[str, object],
    recorded: str,
    *,
    indicators: bool,
) -> None:
    """The spectra have these ``cards``, and all headers the options as ``recorded``."""
    paths, meta = [folder / x for x in FILES], {"options": recorded}
    own = {**cards, "OPTIONS": printable(recorded)}
    contents = {
        path: x.encode(own, found.assumptions) for path, x in zip(paths, stars, strict=False)
    }
    layouts = (
        columns.result(stars=len(stars), indicators=indicators),
        orbit_columns.orbit_layout([found.orbit]),
    )
    for path, layout, rows in zip(paths[-2:], layouts, (found.results, [found.orbit]), strict=True):
        contents[path] = b"".join(tables.WRITERS["ecsv"](layout, rows, meta))
    make_folder(folder)
    drafts = {path: path.with_name(f".{path.name}.new") for path in contents}
    try:
        for path, draft in drafts.items():
            write_whole(draft, contents[path])
        for path in paths:
            if path in drafts:
                drafts[path].replace(path)
            else:  # An earlier run's third star must not pass for this one's.
                path.unlink(missing_ok=True)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
