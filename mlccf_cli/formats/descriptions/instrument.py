"""Instruments as data: load, check and recognise the descriptions in ``instruments/``.

docs/adding-an-instrument.md explains the form.
"""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import date
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.descriptions.schema import Card, Table, check_description, parse_cards
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.encoding import decode
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.files.source import load_bytes, naming_file

_RECOGNITION = re.compile(r"^(?:match|priority) = .*", re.MULTILINE)
"""A built-in description has each of these on one line, and does not inherit them."""


@dataclass(frozen=True)
class Instrument:
    """One kind of file: a description with its variant chosen and all that it inherits."""

    name: str
    family: str = ""
    """Its name without the variant's."""
    jumps: Sequence[date] = ()
    """The days on which its zero point jumped."""
    eras: Mapping[str, date] = field(default_factory=dict)
    """In place of ``jumps``, where its makers have named them: the first day of each."""
    arms: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The range of each in Angstrom, for files that have no card for their arm."""
    usual_mode: str = ""
    """A regular expression for the mode that a zero point's name leaves out."""
    label: str = ""
    """The spectrograph, if that is not the family's name."""
    former: str = ""
    """How release 0.2 named its zero point: ``unknown`` by INSTRUME, ``timeless`` with no era."""
    title: str = ""
    tried: bool = False
    medium: str | None = None
    frame: str | None = None
    frame_doubt: str = ""
    """Why the frame cannot be known, if ``frame`` is not given."""
    site: str | list[float] | None = None
    wave_unit: str = ""
    precise_berv: bool = False
    berv_has_secular: bool = False
    dopcor_is_frame: bool = False
    in_space: bool = False
    wave_is_vacuum: bool = False
    """Whether its CTYPE1 keeps to the FITS standard, in which WAVE means vacuum."""
    zero_point: str = "file"
    data: Table = field(default_factory=dict)
    sky: Table = field(default_factory=dict)
    """Like ``data``, for a sky fibre that is still to be subtracted."""
    cards: Mapping[str, tuple[Card, ...]] = field(default_factory=dict)
    own_roles: frozenset[str] = frozenset()
    """The quantities for which it lists other cards than the usual ones."""
    first_card_counts: bool = False
    beside: Table = field(default_factory=dict)
    stars: Table = field(default_factory=dict)
    refuse: list[Table] = field(default_factory=list)
    caution: list[Table] = field(default_factory=list)

    @property
    def is_known(self) -> bool:
        """Whether it describes one pipeline's files, and not those that anyone may write."""
        return self.name not in ("unknown", "plain")


@dataclass(frozen=True)
class InstrumentDescription:
    """The content of one TOML file, with its ancestors merged in."""

    table: Table
    _resolved: dict[int, Instrument] = field(default_factory=dict, compare=False, repr=False)

    def recognises(self, document: Document) -> bool:
        """Whether the file is from this instrument."""
        return "match" in self.table and matches(self.table["match"], document)

    def resolve(self, document: Document) -> Instrument:
        """The instrument, in the variant that fits this file."""
        variants = self.table.get("variant", [])
        fits = (i for i, one in enumerate(variants) if matches(one.get("match", {}), document))
        if (index := next(fits, -1)) not in self._resolved:
            self._resolved[index] = self._with(variants[index] if index >= 0 else {})
        return self._resolved[index]

    def without_variant(self) -> Instrument:
        """What all of the instrument's files have in common."""
        return self._with({})

    def _with(self, variant: Table) -> Instrument:
        table = _merged(self.table, variant)
        table["family"] = self.table["name"]
        table["name"] = " ".join(filter(None, (self.table["name"], variant.get("name"))))
        table = _with_prefix(table, table.get("prefix", ""))
        usual = _bundled("_common")["cards"]
        table["own_roles"] = frozenset(k for k, x in table["cards"].items() if x != usual.get(k))
        table["cards"] = {role: parse_cards(entry) for role, entry in table["cards"].items()}
        return Instrument(**{f.name: table[f.name] for f in fields(Instrument) if f.name in table})


def matches(rule: Table | list[Table], document: Document) -> bool:
    """Every key's pattern must match in full; a list of rules needs just one to hold."""
    if isinstance(rule, list):
        return any(matches(one, document) for one in rule)
    return all(
        any(re.fullmatch(pattern, fact, re.IGNORECASE) for fact in document.facts(key))
        for key, pattern in rule.items()
    )


def recognise(document: Document) -> InstrumentDescription:
    """The built-in description that fits a file, or the one of common conventions."""
    found = (name for name, rule in _match_rules().items() if matches(rule, document))
    return _built_in(next(found, "_common"))


def built_in_instruments() -> dict[str, InstrumentDescription]:
    """By name, in the sequence in which they are tried."""
    return {name: _built_in(name) for name in _match_rules()}


@cache
def spectrograph_named(name: str) -> Instrument | None:
    """The built-in instrument that a card like INSTRUME names, in no variant."""
    document = Document(Path(), Header.of({"INSTRUME": name}), [], [])
    rules = _match_rules()
    named = [key for key in rules if _plain(key) == _plain(name)]
    named += [key for key, rule in rules.items() if matches(rule, document)]
    return _built_in(named[0]).without_variant() if named else None


def load_description(choice: str) -> InstrumentDescription:
    """A built-in instrument by name, or a user's TOML file."""
    for name, description in built_in_instruments().items():
        if _plain(name) == _plain(choice):
            return description
    if not choice.lower().endswith(".toml"):
        raise MlccfError(
            f"There is no instrument {choice!r}. Give a .toml file, or one of "
            f"{', '.join(sorted(built_in_instruments()))}."
        )
    with naming_file(choice):
        try:
            table = tomllib.loads(
                decode(load_bytes(choice)).replace("\r\n", "\n").replace("\r", "\n")
            )
        except tomllib.TOMLDecodeError as error:
            raise MlccfError(f"not valid TOML: {error}. Correct that place.") from error
        table = check_description(table)
        table.setdefault("name", re.split(r"[\\/]", choice)[-1][: -len(".toml")])
        return InstrumentDescription(_inherited(table))


@cache
def _texts() -> dict[str, str]:
    folder = resources.files("mlccf_cli.formats") / "instruments"
    files = (file for file in folder.iterdir() if file.name.endswith(".toml"))
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files}


@cache
def _match_rules() -> dict[str, Table | list[Table]]:
    """In the sequence in which they are tried. To parse all of every file would slow each start."""
    heads = {
        name: tomllib.loads("\n".join(_RECOGNITION.findall(text.partition("\n[")[0])))
        for name, text in _texts().items()
        if not name.startswith("_")
    }
    names = sorted(heads, key=lambda name: (-heads[name].get("priority", 0), name))
    return {name: heads[name]["match"] for name in names}


@cache
def _bundled(name: str) -> Table:
    return {"name": name, **tomllib.loads(_texts()[name])}


@cache
def _built_in(name: str) -> InstrumentDescription:
    return InstrumentDescription(_inherited(_bundled(name)))


def _inherited(table: Table) -> Table:
    if table is _bundled("_common"):
        return table
    parent = table.get("extends", "_common").lower()
    if parent not in _texts():
        raise MlccfError(f"extends names {parent!r}, which is no built-in instrument.")
    return _merged(_inherited(_bundled(parent)), table)


def _merged(parent: Table, child: Table) -> Table:
    table = parent | child
    table["cards"] = parent.get("cards", {}) | child.get("cards", {})
    for key in ("refuse", "caution", "variant"):
        table[key] = [*child.get(key, []), *parent.get(key, [])]
    return table


def _with_prefix(value: Any, prefix: str) -> Any:
    if isinstance(value, str):
        return value.replace("{prefix}", prefix)
    if isinstance(value, dict):
        items = ((key, item) for key, item in value.items() if key != "variant")
        return {_with_prefix(key, prefix): _with_prefix(item, prefix) for key, item in items}
    return [_with_prefix(item, prefix) for item in value] if isinstance(value, list) else value


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())
