"""Read a spectrum as the command line's options say, over whatever its header does."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from mlccf_cli.base.errors import ManyStarsError, MlccfError, OtherObjectError
from mlccf_cli.base.flags import DOUBTED_FACT, Flag, Note
from mlccf_cli.formats.descriptions.instrument import InstrumentDescription, load_description
from mlccf_cli.formats.descriptions.schema import Table
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.inputs import is_word
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.spectrum.open_files import OpenFiles
from mlccf_cli.formats.spectrum.reading import SpectrumFile, is_named
from mlccf_cli.formats.tables.targets import TargetEntry, name_key, parse_coords, read_targets
from mlccf_cli.frames.correction import MAX_DISAGREEMENT_KMS, earth_motion
from mlccf_cli.frames.pointing_checks import settle_pointing
from mlccf_cli.frames.sites import parse_site
from mlccf_cli.records.pointing import Pointing, Site, StatedPlace, Target
from mlccf_cli.records.spectrum import Spectrum

if TYPE_CHECKING:  # The readers of a log are loaded only when there is one.
    from mlccf_cli.formats.tables.observing_log import ObservingLog


@dataclass(frozen=True, kw_only=True)
class Reader:
    """Reads spectra, and puts what the options say over what their headers do."""

    description: InstrumentDescription | None = None
    medium: str | None = None
    frame: str | None = None
    site: Site | None = None
    coords: Target | None = None
    targets: Mapping[str, TargetEntry] | None = None
    columns: Table | None = None
    log: "ObservingLog | None" = None
    objects: frozenset[str] = frozenset()
    """The ``name_key`` of each object that is wanted; empty for all."""
    remarks: tuple[str, ...] = ()
    """What a run says of the tables that the options name."""
    _opened: OpenFiles = field(default_factory=OpenFiles, init=False, compare=False)

    @classmethod
    def from_options(
        cls,
        instrument: str | None = None,
        medium: str | None = None,
        frame: str | None = None,
        site: str | None = None,
        coords: str | Target | None = None,
        targets: str | None = None,
        columns: Table | None = None,
        observing_log: str | None = None,
        object: Sequence[str] = (),
    ) -> "Reader":
        """Raises ``MlccfError`` if an option, or a file that it names, cannot serve."""
        if coords and targets:
            raise MlccfError("--coords and --targets both give the position. Choose one.")
        listed = read_targets(targets) if targets else None
        log = None
        if observing_log:
            from mlccf_cli.formats.tables.observing_log import read_log

            log = read_log(observing_log)
        return cls(
            description=load_description(instrument) if instrument else None,
            medium=medium,
            frame=frame,
            site=parse_site(site) if site else None,
            coords=(parse_coords(coords) if isinstance(coords, str) else coords)
            if coords
            else None,
            targets=listed,
            columns=columns,
            log=log,
            remarks=tuple(line for x in (listed, log) if x for line in x.remarks),
            objects=frozenset(map(name_key, object)),
        )

    def among(self, paths: Iterable[str]) -> "Reader":
        """The reader for a run of these files, which may compete for the lines of a log."""
        return replace(self, log=self.log.among(paths)) if self.log else self

    @property
    def entries(self) -> list[TargetEntry]:
        """The lines of ``--targets``."""
        return list((self.targets or {}).values())

    @cached_property
    def names_self(self) -> bool:
        """Whether a line of ``--targets`` asks for the template ``self``."""
        return any(
            is_word(x, ["self"]) for one in self.entries for x in (one.template, one.template2)
        )

    def entry(self, object_: str) -> TargetEntry:
        """What ``--targets`` says of one object, which may be nothing."""
        return (self.targets or {}).get(name_key(object_), TargetEntry())

    def spectrum(self, path: str, row: int | None = None) -> Spectrum:
        """Read an exposure. ``ManyStarsError`` lists the wanted stars of a file that has many."""
        with naming_file(path):
            file = self._opened.get(path, partial(self._open, path, self.description, self.columns))
            if row is None and self.objects and len(file.names) > 1:
                wanted = {
                    k: name for k, name in file.names.items() if name_key(name) in self.objects
                }
                raise ManyStarsError(wanted) if wanted else OtherObjectError("of other objects.")
            return self.exposure(file.spectrum(path, row))

    def exposure(self, spectrum: Spectrum) -> Spectrum:
        """With the options applied. Raises ``OtherObjectError`` if ``--object`` leaves it out."""
        spectrum = self._override(spectrum, "--medium")
        if self.objects and not is_named(spectrum, self.objects):
            raise OtherObjectError(f"of {spectrum.object or 'no named object'}.")
        return spectrum

    def template(self, source: str | Spectrum, medium: str | None) -> Spectrum:
        """A template is often of another origin, so the options only fill in what it lacks."""
        spectrum = source if isinstance(source, Spectrum) else self._read_template(source)
        reader = Reader(
            medium=medium,
            site=None if spectrum.pointing.site else self.site,
            targets=self.targets if is_named(spectrum, self.targets or {}) else None,
            log=self.log if self.log and self.log.entry(spectrum.name) else None,
        )
        return reader._override(spectrum, "--template-medium")

    @staticmethod
    def _open(
        path: str, description: InstrumentDescription | None, columns: Table | None
    ) -> SpectrumFile:
        return SpectrumFile.of(Document.open(path), description, columns)

    def _read_template(self, path: str) -> Spectrum:
        """By the options for the spectra, if they fit it or it cannot be read for sure without."""
        with naming_file(path):
            document = Document.open(path)
            own = (
                self.description
                if self.description and self.description.recognises(document)
                else None
            )
            try:
                spectrum = SpectrumFile.of(document, own).spectrum(path)
            except ManyStarsError as error:
                raise MlccfError("it holds many stars. Give a template of one.") from error
            except MlccfError:
                if (own or self.description is None) and not self.columns:
                    raise
                return SpectrumFile.of(document, self.description, self.columns).spectrum(path)
            by_name = self.columns and all(isinstance(x, str) for x in self.columns.values())
            if by_name and any(x.flag == Flag.COLUMNS_GUESSED for x in spectrum.provenance.notes):
                with suppress(MlccfError):
                    return SpectrumFile.of(document, own, self.columns).spectrum(path)
            return spectrum

    def _override(self, spectrum: Spectrum, medium_option: str) -> Spectrum:
        given: dict[str, str] = {}
        notes: list[Note] = []
        as_read = spectrum
        if self.log is not None:
            from mlccf_cli.formats.spectrum.logged import with_log

            spectrum, facts, notes = with_log(spectrum, self.log.entry(spectrum.name))
            given = dict.fromkeys(facts, "--observing-log")
        origin, pointing, target = spectrum.provenance, spectrum.pointing, self.coords
        names = (spectrum.object, *origin.aliases)
        if (
            name := next((x for x in names if name_key(x) in (self.targets or {})), None)
        ) is not None:
            spectrum, target = replace(spectrum, object=name), self.entry(name).target
        elif self.targets is not None:
            text = (
                f"The object {spectrum.object!r} is not in --targets, so it has the header's "
                "position and the options' template."
            )
            origin = origin.with_notes(Flag.NOT_IN_TARGETS.note(text))
        if target and "position" in given and pointing.target:  # The log's is then a witness.
            places = (*origin.sky_cards.places, StatedPlace(pointing.target, "--observing-log"))
            origin = replace(origin, sky_cards=replace(origin.sky_cards, places=places))
        options = {
            "medium": self.medium and medium_option,
            "frame": self.frame and "--frame",
            "site": self.site and "--site",
            "position": target and ("--coords" if self.coords else "--targets"),
        }
        given |= {fact: option for fact, option in options.items() if option}
        origin = replace(
            origin,
            sources={**origin.sources, **given},
            forced=frozenset(given),
            notes=(*(x for x in origin.notes if DOUBTED_FACT.get(x.flag) not in given), *notes),
        )
        if self.frame:
            origin = replace(origin, frame_assumed=False, doppler_z=0.0, moved=False)
        if given.keys() & {"time", "position", "site"}:  # The header's correction rests on these.
            origin = replace(origin, precise_berv=False)
        if "position" in given:  # One position for all the stars of a file can only be the field's.
            origin = replace(origin, position_of="field" if self.coords and origin.row else "star")
        spectrum = replace(
            spectrum,
            medium=self.medium or spectrum.medium,
            frame=self.frame or spectrum.frame,
            pointing=replace(
                pointing, target=target or pointing.target, site=self.site or pointing.site
            ),
            provenance=origin,
        )
        if not given and spectrum.object == as_read.object:
            return spectrum
        spectrum = settle_pointing(spectrum)
        if _is_berv_superseded(as_read, spectrum.pointing):
            return replace(spectrum, provenance=replace(spectrum.provenance, berv_superseded=True))
        return spectrum


def _is_berv_superseded(as_read: Spectrum, new: Pointing) -> bool:
    """Whether the header's correction fits the header's own time and place, which were replaced."""
    old = as_read.pointing
    if as_read.berv_kms is None or old == new:
        return False
    own = Pointing(old.mjd_utc or new.mjd_utc, old.target or new.target, old.site or new.site)
    earth = earth_motion(own)
    if earth is None or earth.berv_kms is None:
        return False
    return abs(earth.berv_kms - as_read.berv_kms) < MAX_DISAGREEMENT_KMS
