"""A start for the fit of a series: by templates, by the exposures alone, or by their sum."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.exposure.preparation import match_media, prepare_spectrum
from mlccf_cli.exposure.request import Request
from mlccf_cli.fit.mutual_search import search_motion
from mlccf_cli.model.emission import Glow
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.cache import Read
from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates
from mlccf_cli.series.pair_plan import UNASKED_THIRD, StarsPlan
from mlccf_cli.series.series_fit import Member, StarGuess
from mlccf_cli.series.template_choice import TemplateChooser
from mlccf_cli.series.zero_point import RELATIVE
from mlccf_cli.templates.library import TemplateLibrary
from mlccf_cli.templates.merge import merge_pieces
from mlccf_cli.templates.template import Template, TemplateLabel

_GUIDES, _GUIDE_PIXELS = (8, 24), 4_000_000
"""The lags are fitted together in so many of the best exposures: as many as have these pixels."""
_BLIND_EXPOSURES = 5, 18
"""A search with no template needs the first number of exposures, and uses up to the second."""


@dataclass(frozen=True)
class SeriesStart:
    """The exposures that guide a fit of the series, and what is known of each star."""

    members: dict[str, Member]
    guesses: list[StarGuess]
    labels: list[TemplateLabel]
    """Of each star's template, with the medium of the pixels. ``self`` names none."""
    request: Request
    """With what was learnt of emission and of the atmosphere."""
    prior: PairPrior
    notes: tuple[Note, ...] = ()


def guides_among(names: Sequence[str], read: Read) -> Sequence[str]:
    """The first of these exposures, as many as are fitted together."""
    pixels = sum(len(wave) for _, wave, *_ in read(names[0]).orders())
    return names[: int(np.clip(_GUIDE_PIXELS // max(pixels, 1), *_GUIDES))]


def start_by_templates(
    chooser: TemplateChooser, plan: StarsPlan, names: Sequence[str], read: Read
) -> SeriesStart | None:
    """From the fits of the guides against the plan's templates; None if they show no pair."""
    if not plan.prior.seen:
        return None
    chooser.prior, members, depths, first = plan.prior, {}, [], None
    for name in guides_among(names, read):
        with suppress(MlccfError):
            if member := Member.of(fit := chooser.fit(plan.picks, read(name))):
                members[name], first = member, first or fit
                depths.append(fit.stars.fit.usual_depth)
    if first is None or len(members) < 2:
        return None
    third = plan.prior.third
    laws = [LightRatio(0.0), plan.prior.ratio, third.ratio if third else None][: len(plan.picks)]
    depth = float(np.median(depths)) * sum(math.exp(x.log) for x in laws if x)
    guesses = [
        StarGuess(None if x.label.name == "self" else x.log, law, x.log.bend_width, depth)
        for x, law in zip(first.templates, filter(None, laws), strict=True)
    ]
    medium = first.prepared.selection.media[1]
    labels = [
        replace(x.label, medium=medium, meets=first.templates[0].label.meets)
        for x in first.templates
    ]
    notes = [
        x for x in match_media(first.prepared.spectrum, first.templates[0])[1] if x.status != "ok"
    ]
    if chooser.emission:
        notes.append(Flag.EMISSION.note(f"Left out for emission: {', '.join(chooser.emission)}."))
    if plan.has_unasked_third and len(plan.picks) == 2:
        notes.append(UNASKED_THIRD)
    request = replace(chooser.request, emission=tuple(chooser.emission.values()))
    return SeriesStart(members, guesses, labels, request, plan.prior, tuple(notes))


def chooser_beside(
    sums: LeaveOneOutTemplates, others: Sequence[TemplateLibrary], request: Request
) -> TemplateChooser:
    """The chooser for a faint star beside the sum of the exposures, which holds it only smeared."""
    return TemplateChooser(
        (TemplateLibrary([]), *others), sums.like_the_sums(request), _own_templates(sums)
    )


def start_blind(names: Sequence[str], read: Read, request: Request) -> SeriesStart | None:
    """From the exposures' correlations with each other; None if they show no pair."""
    stacks = {}
    for name in guides_among(names, read)[: _BLIND_EXPOSURES[1]]:
        with suppress(MlccfError):
            stacks[name] = prepare_spectrum(read(name), None, request).selection.stack
    if len(stacks) < _BLIND_EXPOSURES[0]:
        return None
    label = TemplateLabel(name="self", checksum="", medium=read(names[0]).medium, notes=(RELATIVE,))
    # The lines are narrowest where two like stars do not stand just beside each other.
    merged = (Template.of(merge_pieces(x.pieces), label).log for x in list(stacks.values())[:3])
    lines = min(merged, key=lambda x: x.scale)
    members = {
        name: Member(
            [replace(x, halvings=None) for x in stack.normalise(lines.scale)[1]],
            np.zeros(1),
            masks=(Glow(),),
        )
        for name, stack in stacks.items()
    }
    lags = search_motion([x.under_envelope() for x in members.values()], lines.scale)
    if lags is None:
        return None
    lags -= lags.mean(axis=0)
    members = {
        name: replace(x, lags=own) for (name, x), own in zip(members.items(), lags, strict=True)
    }
    guess = StarGuess(None, LightRatio(0.0), max(lines.bend_width, lines.scale / 3))
    return SeriesStart(members, [guess] * 2, [label] * 2, request, PairPrior(seen=True))


def _own_templates(sums: LeaveOneOutTemplates) -> Callable[[Spectrum], Template]:
    """Each exposure's template. The last is kept, since it is asked for many times running."""
    last: dict[str, Template] = {}

    def own_template(spectrum: Spectrum) -> Template:
        if spectrum.name not in last:
            last.clear()
            last[spectrum.name] = sums.for_exposure(spectrum)[0]
        return last[spectrum.name]

    return own_template
