"""Sort the rows of several tables into objects, and give each instrument its zero point."""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise

import numpy as np

from mlccf_cli.base.flags import Note
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.formats.tables.velocity_tables import VelocityRow, VelocityTable
from mlccf_cli.records.orbits import Epoch
from mlccf_cli.series.objects import ObjectIdentity, ObjectIndex

_SAME_TIME_DECIMALS = 4
"""Two stars' rows whose times in days agree to so many decimals are of one exposure."""

_LEAST_OF_THIRD_STAR = 3
"""Exposures with all three stars, which show which two move against each other."""

_LEAST_JULIAN_DATE = 2e6


@dataclass
class StarVelocities:
    """One object's."""

    name: str
    rows: list[VelocityRow] = field(default_factory=list)
    """The ``instrument`` of each is the name of its zero point."""
    notes: dict[Note, None] = field(default_factory=dict)
    aliases: set[str] = field(default_factory=set)
    times: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    """By table."""

    def epochs(self) -> tuple[list[Epoch], list[Note]]:
        """What is to be fitted, and the notes on it. Of a triple, the inner pair."""
        notes, rows, pair = [*self.notes, *self._on_zeros_of_time()], self.rows, (0, 1)
        if len(triples := [x for x in rows if len(x.stars) == 3]) >= _LEAST_OF_THIRD_STAR:
            pair = _inner_pair(triples)
            # Where a star is missing, the others may have moved up into its columns.
            rows = rows if pair == (0, 1) else [x for x in rows if 2 in x.stars]
            cause = f"Stars {pair[0] + 1} and {pair[1] + 1} are the inner pair, and were fitted."
            notes.append(OrbitFlag.INNER_PAIR.note(cause))
        epochs = []
        for row in (x for x in rows if x.stars.keys() & pair):
            (rv, error), (rv2, error2) = (row.stars.get(k, (None, None)) for k in pair)
            epoch = replace(row.epoch, instrument=row.instrument, rv_kms=rv, error_kms=error)
            epochs.append(replace(epoch, rv2_kms=rv2, error2_kms=error2))
        return epochs, notes

    def _on_zeros_of_time(self) -> Iterator[Note]:
        """Tables that state no zero may have different ones, which shows as a wide gap."""
        ranges = sorted(
            (min(x), max(x), name) for name, x in self.times.items() if max(x) < _LEAST_JULIAN_DATE
        )
        for (start, end, one), (later, last, other) in pairwise(ranges):
            if later - end > max(end - start + last - later, 1000):
                yield OrbitFlag.TIME_ASSUMED.note(
                    f"The times of {one} and {other} lie far apart, but were given one zero.",
                    "Confirm that with --time-zero, or name each column like BJD-2450000.",
                )


def _inner_pair(rows: Sequence[VelocityRow]) -> tuple[int, int]:
    """The two stars whose velocities have the most negative covariance, by its median."""
    rv = np.array([[row.stars[k][0] for k in range(3)] for row in rows])
    rv -= np.median(rv, axis=0)
    return min(combinations(range(3), 2), key=lambda x: np.median(rv[:, x[0]] * rv[:, x[1]]))


def sort_into_objects(
    tables: Sequence[VelocityTable],
    wanted: Collection[str],
    *,
    one_star: bool,
    seconds: Sequence[VelocityTable] = (),
) -> list[StarVelocities]:
    """By name and position, as exposures are. A row that is there twice counts once.

    ``seconds`` hold the second star's velocities.
    """
    index, stars = ObjectIndex(), dict[int, StarVelocities]()
    seen: set[tuple[object, ...]] = set()
    # A table that names no star is of the only one that a catalogue's table names.
    names = {x for table in tables for x in table.objects} - {""}
    only = min(names) if len(names) == 1 else ""
    unnamed = "" if any(table.names_objects for table in tables) else only

    def star_of(name: str, place: tuple[float, float] | None = None) -> StarVelocities:
        identity = ObjectIdentity(name, name_key(name), *(place or (None, None)))
        key = 0 if one_star and stars else index.key(identity)
        star = stars.setdefault(key, StarVelocities(index.title(key)))
        star.aliases.add(name_key(name))
        return star

    keys = set(map(name_key, wanted))
    for number, table in enumerate((*tables, *seconds)):
        is_second = number >= len(tables)
        known = {row.instrument for row in table.rows} - {""}
        added: dict[int, list[VelocityRow]] = defaultdict(list)
        for row in table.rows:
            name = row.object or unnamed
            if is_second and len(stars) == 1 and len(set(table.objects)) == 1:
                (star,) = stars.values()  # The second star may have a name of its own.
            elif one_star and keys and name_key(name) not in keys:
                continue
            else:
                star = star_of(name, row.place)
            velocities = tuple((k, round(rv, 6)) for k, (rv, _) in row.stars.items())[:1]
            if (mark := (id(star), is_second, round(row.epoch.bjd, 6), velocities)) not in seen:
                seen.add(mark)
                zero = _zero_point(table, row, known, len(tables))
                added[id(star)].append(replace(row, instrument=zero, stars=dict(row.stars)))
                star.notes |= dict.fromkeys(table.notes)
                star.times[table.name].append(row.epoch.bjd)
        for star in (x for x in stars.values() if id(x) in added):
            fellow = tables[number - len(tables)].name if len(seconds) == len(tables) > 1 else ""
            star.rows += (
                _as_second(star.rows, added[id(star)], fellow) if is_second else added[id(star)]
            )
    measured = {name for star in stars.values() for name in star.aliases}
    for name in (x for table in tables for x in table.objects):
        if name_key(name) not in measured and (name or not stars):
            star_of(name)
    return [x for x in stars.values() if not keys or x.aliases & keys]


def _zero_point(table: VelocityTable, row: VelocityRow, known: set[str], n_tables: int) -> str:
    """An instrument keeps one from table to table, unless each has a template of its own making.

    A number means nothing outside its table.
    """
    instrument = row.instrument or (min(known) if len(known) == 1 else "")
    template = os.path.basename(row.template)
    is_own = n_tables > 1 and (not instrument or instrument.isdecimal() or template == "self")
    return "/".join(filter(None, (table.name * is_own, instrument, template)))


def _as_second(
    firsts: Sequence[VelocityRow], seconds: Sequence[VelocityRow], fellow: str
) -> list[VelocityRow]:
    """Put the second star's velocities into the first's rows of the same times; return the rest.

    Those get the zero point of the rows that their instrument did match; else that of the table
    ``fellow``, or the only one that there is.
    """
    by_time = {round(x.epoch.bjd, _SAME_TIME_DECIMALS): x for x in firsts}
    zeros, rest = defaultdict[str, Counter[str]](Counter), []
    for row in seconds:
        velocity = row.stars[min(row.stars)]
        first = by_time.get(round(row.epoch.bjd, _SAME_TIME_DECIMALS))
        if first and 1 not in first.stars:
            first.stars[1] = velocity
            zeros[row.instrument][first.instrument] += 1
        else:
            rest.append(replace(row, stars={1: velocity}))
    usual = {x.instrument for x in firsts if x.instrument.startswith(fellow)}

    def zero_of(name: str) -> str:
        if zeros[name]:
            return zeros[name].most_common(1)[0][0]
        return min(usual) if len(usual) == 1 else name

    return [replace(row, instrument=zero_of(row.instrument)) for row in rest]
