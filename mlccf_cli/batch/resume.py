"""What a run has left to do, and whether its rows may stand beside those of an earlier one."""

import hashlib
import os
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.text import as_file_name
from mlccf_cli.batch.attempts import output_stems
from mlccf_cli.batch.job import Job
from mlccf_cli.batch.journal import Journal, Stamp, stamp_file
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.series.upgrades import WHOLE_LIBRARY, upgrade_settings

if TYPE_CHECKING:
    from mlccf_cli.formats.tables.observing_log import ObservingLog

STAR_MARK = "\0\0"
"""In a key, between the file and a star's row in it."""


@dataclass(frozen=True, slots=True)
class Task:
    """An input, with the names of its row and of the files made from it."""

    item: Input
    key: str
    """Names its row, whatever the working directory and however the path is spelt."""
    stem: str
    salt: int = 0
    """Of its line in ``--observing-log``, so that a changed line counts as a changed file."""

    def stamp(self) -> Stamp:
        """By which a change is noticed."""
        stamp = stamp_file(self.item.path)
        return stamp and (stamp[0], stamp[1] ^ self.salt)

    def split(self, stars: Mapping[int, str]) -> list["Task"]:
        """A task for each of its stars."""
        return [
            Task(
                x,
                f"{self.key}{STAR_MARK}{x.row}",
                f"{self.stem}_{x.row}_{as_file_name(x.star)}",
                self.salt,
            )
            for x in self.item.split(stars)
        ]


def key_path(key: str, table: Path | None) -> str:
    """The file that a row's key stands for."""
    return os.path.join(table.resolve().parent if table else "", key.split("\0")[0])


def make_tasks(
    inputs: Sequence[Input],
    log: "ObservingLog | None" = None,
    table: Path | None = None,
    earlier: Mapping[str, Stamp] | None = None,
) -> tuple[list[Task], list[str]]:
    """A task for each input, and the keys of the table's files, which include all earlier ones."""
    home, seen, keys = str(table.resolve().parent) if table else os.getcwd(), Counter[str](), []
    folders: dict[str, str] = {}
    for item in inputs:
        folder, name = os.path.split(item.path.replace("\0", ""))
        if folder not in folders:
            folders[folder] = os.path.relpath(os.path.realpath(folder), home)
        path = os.path.join(folders[folder], name)
        keys.append(f"{path}\0{seen[path]}" if seen[path] else path)
        seen[path] += 1
    stamps = {key.partition(STAR_MARK)[0]: stamp for key, stamp in (earlier or {}).items()}
    absent = {key: os.path.join(home, key.split("\0")[0]) for key in stamps}
    for key in keys:
        absent.pop(key, None)
    # Files made from an earlier input must not be replaced by those of a namesake, unless it is
    # that input in a new place.
    here = {(os.path.basename(x.path), stamp_file(x.path)) for x in inputs} if absent else set()
    others = [x for key, x in absent.items() if (os.path.basename(x), stamps[key]) not in here]
    stems = output_stems([*(item.path for item in inputs), *others])
    order = [*absent, *keys]
    if absent and keys == sorted(keys):
        order.sort()
    entries = (log.entry(item.path) if log else None for item in inputs)
    salts = [zlib.crc32(entry.signature().encode()) if entry else 0 for entry in entries]
    return [Task(*parts) for parts in zip(inputs, keys, stems, salts, strict=False)], order


def is_done(task: Task, journal: Journal, wanted: str) -> bool:
    """Whether an earlier run gave this file, as it now is, its row and all that is ``wanted``."""
    record = journal.records.get(task.key)
    if record is None or record.stamp != task.stamp():
        return False
    if record.status == "skipped":
        return task.item.found
    return record.status in ("ok", "warning") and set(wanted) <= set(record.made)


def describe_settings(job: Job, options: Mapping[str, Any]) -> dict[str, Any]:
    """All that bears on the numbers, by the option that sets it. Files count by their content."""
    request = job.setup.request
    result: dict[str, Any] = {
        "command": "todcor" if len(job.setup.stars) > 1 else "ccf",
        "--method": request.method,
        "--rv-range": request.rv_range,
        "--orders": request.orders and sorted(request.orders),
        "--exclude": sorted(request.exclude),
        "--lines": request.lines and _digest(request.lines),
        "--orbit": _content(options.get("orbit")),
        "--stars": {2: None, 3: "auto" if job.setup.may_drop_third else 3}.get(
            len(job.setup.stars)
        ),
        "--bary": request.bary,
        "--zero-point": request.zero_point,
        "--cell": request.cell and request.cell.checksum,
        "--remove-secular": request.remove_secular or None,
        "--indicators": request.indicators or None,
        "--ratio": job.setup.ratio,
        "--resolution": job.setup.stars[0].resolution,
        "--limb-darkening": job.setup.stars[0].limb_darkening,
        **{f"--{name}": options[name] for name in ("medium", "frame", "site", "coords")},
        **{f"--{name}": _content(options[name]) for name in ("tellurics", "instrument")},
        "--columns": job.reader.columns,
        "--targets": job.reader.targets is not None,
    }
    for mark, star, library in zip(
        ("", "2", "3"), job.setup.stars, job.planner.libraries, strict=False
    ):
        # Built-in ones count by name: each object's plan holds its own to one edition.
        templates = [] if library.is_whole else library.templates
        labels = [template.label for template in templates]
        names = [x.label.name if x.drawing else x.label.checksum for x in templates]
        result[f"--template{mark}"] = WHOLE_LIBRARY if library.is_whole else names
        result[f"--template{mark}-rv"] = star.rv_kms
        result[f"--template{mark}-medium"] = [label.medium for label in labels]
        result[f"--vsini{mark}"] = library.vsini
    return result


def describe_target(job: Job, object_: str) -> list[Any]:
    """What ``--targets`` says of one object. Lines for other objects may come and go."""
    entry = job.reader.entry(object_)
    place = entry.target and [float(x) for x in vars(entry.target).values()]
    templates = [_content(entry.template), _content(entry.template2)]
    return [place, *templates, entry.template_rv_kms, entry.rv_range and list(entry.rv_range)]


def check_same_settings(
    journal: Journal, job: Job, settings: Mapping[str, Any], table: Path | None
) -> None:
    """Raise ``MlccfError`` if the journal's rows were measured with other settings."""
    new = Journal(None, settings).settings
    old = upgrade_settings(journal.settings, new)
    changed = [name for name in new if old.get(name) != new[name]]
    if "--template" in changed:
        changed = [name for name in changed if not name.startswith("--template-")]
    for plan in journal.plans if not changed else ():
        if plan["entry"] != describe_target(job, name := plan["identity"]["object"]):
            changed = [f"line in --targets for {name}"]
    if changed:
        what = "command" if "command" in changed else " and ".join(changed[:3])
        raise MlccfError(
            f"{table} was made with another {what}, and results with different settings must not "
            "be mixed. Give the same as then, another -o, or --overwrite in place of --resume."
        )


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _content(name: str | None) -> str | None:
    if not name or not os.path.exists(name):
        return name
    digest = hashlib.sha256()
    for path in sorted(Path(name).iterdir()) if os.path.isdir(name) else [Path(name)]:
        if path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()
