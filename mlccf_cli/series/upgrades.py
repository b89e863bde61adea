"""Resume states of earlier releases, put into today's terms. Nothing else knows their editions.

The first release had two built-in templates with other lines, subtracted no sky fibre, and never
fitted the atmosphere. A series that it began goes on in that way, so that its zero point holds.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mlccf_cli.series.planners import Planner
from mlccf_cli.series.plans import Footing, ObjectPlan
from mlccf_cli.templates.catalogue import FIRST_EDITIONS
from mlccf_cli.templates.library import TemplateLibrary
from mlccf_cli.templates.template import Template

WHOLE_LIBRARY = "built-in"
"""In a state's settings, it stands for the templates that are chosen from without ``-t``."""
_FIRST_LIST_ANGSTROM = 17_130.0
"""The first release's list of telluric ranges ended here."""


def upgrade_settings(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """A state's settings. The first release knew built-in templates by their checksums."""
    result = dict(old)
    for option in ("--template", "--template2"):
        if isinstance(sums := old.get(option), list):
            result[option] = [FIRST_EDITIONS.get(x, x) for x in sums]
            if sums == list(FIRST_EDITIONS) and new.get(option) == WHOLE_LIBRARY:
                result |= {option: WHOLE_LIBRARY, f"{option}-medium": []}
    return result


def upgrade_plan(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A saved plan with all of today's keys, and no others."""
    # The make of a file once ended with its number of orders.
    identity = {**saved["identity"], "group": re.sub(r" \d+$", "", saved["identity"]["group"])}
    picks = [{key: x for key, x in pick.items() if key != "edition"} for pick in saved["picks"]]
    return {
        "emission": (),
        "notes": (),
        "corrects": False,
        "footing": Footing.FIRM,
        "replaces": False,
        "third": None,
        "ghost": None,
        **saved,
        "identity": identity,
        "picks": picks,
    }


def planner_for(plan: ObjectPlan, planner: Planner) -> Planner:
    """The planner for a saved plan: today's, or one set up as the first release was."""
    if plan.corrects:
        return planner
    tellurics = planner.request.tellurics
    if tellurics and tellurics.most_loss < 1:
        tellurics = tellurics.only_masked(_FIRST_LIST_ANGSTROM)
    request = replace(planner.request, tellurics=tellurics, zero_point="file", corrects=False)
    libraries = tuple(map(_first_edition, planner.libraries, plan.checksums))
    return replace(planner, libraries=libraries, request=request)


def _first_edition(library: TemplateLibrary, checksum: str) -> TemplateLibrary:
    """A library of only the plan's template, as the first release made it."""
    own = (x.only_masked() for x in library.templates if x.label.checksum == checksum)
    old = Template.first_edition(checksum) if checksum in FIRST_EDITIONS else next(own, None)
    if old is None:
        return library
    vsini_kms = None if library.vsini == "auto" else library.vsini
    old = old.broadened(
        vsini_kms=vsini_kms, resolution=library.resolution, limb_darkening=library.limb_darkening
    )
    return replace(library, templates=[old], fits_resolution=False)
