"""Two velocities from the saved sums of several exposures, arms or orders."""

from collections.abc import Sequence

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.core.detection import PeakCandidate
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.exposure.companion_flags import flag_lone_star, flag_stars, label_stars
from mlccf_cli.exposure.flags import RowContext
from mlccf_cli.fit.companion import CompanionSearch
from mlccf_cli.fit.evidence import SavedEvidence
from mlccf_cli.fit.velocities import measure_stars
from mlccf_cli.model.components import Parameter
from mlccf_cli.model.light import Light, first_light
from mlccf_cli.records.results import Correlations, Measurement


def combine_pair_ccfs(
    parts: Sequence[Correlations],
    context: RowContext,
    single: Measurement,
    best: PeakCandidate | None,
) -> tuple[Measurement, Todcor]:
    """The row of both stars, and the sums for its picture.

    ``single`` is the row of the first star alone, and ``best`` its template's highest peak.
    """
    pairs = [part.pair for part in parts if part.pair is not None]
    lag_range, first = (to_lag(context.rv_range[0]), to_lag(context.rv_range[1])), pairs[0]
    widths = np.median([[x.width for x in pair.sums.stars] for pair in pairs], axis=0)
    templates = [LogTemplate.blank(x) for x in widths]
    evidence = SavedEvidence(templates, lag_range, best.width if best else widths[0], pairs)
    lag = Parameter(best.lag if best else sum(lag_range) / 2, widths[0])
    alone = evidence.refine(
        first_light(Light("star1", templates[0]), lag, np.ones(len(context.n_pixels)))
    )
    prior = first.prior if all(pair.prior == first.prior for pair in pairs) else PairPrior()
    search = CompanionSearch(evidence, prior, all(pair.alike for pair in pairs))
    companion, rejected = search.run(alone), np.concatenate([part.rejected for part in parts])
    pair = companion.is_found and measure_stars(companion.trial, rejected, context.method)
    row = (
        flag_stars(context, companion, *pair) if pair else flag_lone_star(single, companion, search)
    )
    names = ";".join(dict.fromkeys(x.template2 for x in pairs))
    same = all(x.vsini_kms == first.vsini_kms for x in pairs)
    row = label_stars(row, [names], first.vsini_kms if same else (None, None))
    return row, evidence.todcor(companion.trial.fit if pair else alone)
