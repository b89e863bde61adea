"""Read a spectrum as the command line's options say, over whatever its header does."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mlccf_cli.errors import MlccfError
from mlccf_cli.formats import read_as
from mlccf_cli.formats.document import Document
from mlccf_cli.formats.instrument import Description, description_of
from mlccf_cli.formats.source import naming
from mlccf_cli.formats.targets import Entry, name_key, parse_coords, read_targets
from mlccf_cli.frames.earth import Site, Target
from mlccf_cli.frames.sites import site_from
from mlccf_cli.results import Note
from mlccf_cli.spectrum import Spectrum


@dataclass(frozen=True, kw_only=True)
class Reader:
    description: Description | None = None
    medium: str | None = None
    frame: str | None = None
    site: Site | None = None
    coords: Target | None = None
    targets: Mapping[str, Entry] | None = None

    @classmethod
    def from_options(
        cls,
        instrument: str | None = None,
        medium: str | None = None,
        frame: str | None = None,
        site: str | None = None,
        coords: str | None = None,
        targets: str | None = None,
    ) -> "Reader":
        if coords and targets:
            raise MlccfError("--coords and --targets both give the position. Choose one.")
        return cls(
            description=description_of(instrument) if instrument else None,
            medium=medium,
            frame=frame,
            site=site_from(site) if site else None,
            coords=parse_coords(coords) if coords else None,
            targets=read_targets(targets) if targets else None,
        )

    def spectrum(self, path: str) -> Spectrum:
        return self._overridden(read_as(path, self.description), "--medium")

    def template(self, path: str, medium: str | None) -> Spectrum:
        """A template is often of another origin, so the options only fill in what it lacks."""
        with naming(path):
            own = self.description is not None and self.description.recognises(Document.open(path))
        try:
            spectrum = read_as(path, self.description if own else None)
        except MlccfError:
            if own or self.description is None:
                raise
            spectrum = read_as(path, self.description)
        known = name_key(spectrum.object) in (self.targets or {})
        reader = Reader(
            medium=medium,
            site=None if spectrum.pointing.site else self.site,
            targets=self.targets if known else None,
        )
        return reader._overridden(spectrum, "--template-medium")

    def _overridden(self, spectrum: Spectrum, medium_option: str) -> Spectrum:
        origin, target = spectrum.provenance, self.coords
        if entry := (self.targets or {}).get(name_key(spectrum.object)):
            target = entry.target
        elif self.targets is not None:
            note = Note(
                "not_in_targets",
                f"The object {spectrum.object!r} is not in --targets, so it has the header's "
                "position and the options' template. Add it to the table.",
            )
            origin = replace(origin, notes=(*origin.notes, note))
        given = {
            "medium": self.medium and medium_option,
            "frame": self.frame and "--frame",
            "site": self.site and "--site",
            "position": target and ("--coords" if self.coords else "--targets"),
        }
        sources = {key: option for key, option in given.items() if option}
        origin = replace(origin, sources={**origin.sources, **sources}, forced=frozenset(sources))
        if self.frame:
            origin = replace(origin, frame_assumed=False, doppler_z=0.0, moved=False)
        if target or self.site:  # The header's correction rests on what the user has just replaced.
            origin = replace(origin, precise_berv=False)
        pointing = spectrum.pointing
        return replace(
            spectrum,
            medium=self.medium or spectrum.medium,
            frame=self.frame or spectrum.frame,
            pointing=replace(
                pointing, target=target or pointing.target, site=self.site or pointing.site
            ),
            provenance=origin,
        )
