"""Sort the rows of several tables into objects, and give each instrument its zero point."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mlccf_cli.base.flags import Note
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.formats.tables.velocity_tables import VelocityTable
from mlccf_cli.records.orbits import Epoch
from mlccf_cli.series.objects import ObjectIdentity, ObjectIndex


@dataclass
class StarVelocities:
    """One object's."""

    name: str
    epochs: list[Epoch] = field(default_factory=list)
    notes: dict[Note, None] = field(default_factory=dict)
    aliases: set[str] = field(default_factory=set)


def sort_into_objects(
    tables: Sequence[VelocityTable], wanted: Collection[str], *, one_star: bool
) -> list[StarVelocities]:
    """By name and position, as exposures are. A row that is there twice counts once."""
    index, stars = ObjectIndex(), dict[int, StarVelocities]()
    seen: set[tuple[Any, ...]] = set()

    def star_of(name: str, row: dict[str, Any]) -> StarVelocities:
        place = (
            (row.get("ra_deg"), row.get("dec_deg"))
            if row.get("ra_deg") is not None
            else (None, None)
        )
        key = 0 if one_star and stars else index.key(ObjectIdentity(name, name_key(name), *place))
        star = stars.setdefault(key, StarVelocities(index.title(key)))
        star.aliases.add(name_key(name))
        return star

    keys = set(map(name_key, wanted))
    for table in tables:
        known = {row["instrument"] for _, row in table.rows} - {""}
        for epoch, row in table.rows:
            if one_star and keys and name_key(row["object"]) not in keys:
                continue
            star = star_of(row["object"], row)
            if (mark := (id(star), round(epoch.bjd, 6), round(epoch.rv_kms, 6))) not in seen:
                seen.add(mark)
                star.epochs.append(
                    replace(epoch, instrument=_zero_point(table, row, known, len(tables)))
                )
                star.notes |= dict.fromkeys(table.notes)
    measured = {name for star in stars.values() for name in star.aliases}
    for name in (x for table in tables for x in table.objects):
        if name_key(name) not in measured and (name or not stars):
            star_of(name, {})
    return [x for x in stars.values() if not keys or x.aliases & keys]


def _zero_point(table: VelocityTable, row: dict[str, Any], known: set[str], n_tables: int) -> str:
    """An instrument keeps one from table to table, unless each has a template of its own making."""
    instrument = row["instrument"] or (min(known) if len(known) == 1 else "")
    template = os.path.basename(row["template"])
    is_own = n_tables > 1 and (not instrument or template == "self")
    return "/".join(filter(None, (table.name * is_own, instrument, template)))
