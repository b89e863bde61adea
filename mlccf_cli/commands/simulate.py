"""``mlccf simulate``."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.parsing import number_within
from mlccf_cli.commands import options
from mlccf_cli.commands.options import F


def _option(*names: str, type: Any, default: float, metavar: str, help: str) -> Callable[[F], F]:
    return click.option(
        *names, type=type, default=default, metavar=metavar, help=f"{help} Default {default:g}."
    )


def _count(low: int, high: int) -> Callable[[str], int]:
    return lambda value: int(number_within(low, high)(str(int(value))))


@click.group(short_help="Make test spectra, or run the paper's experiments.")
def simulate() -> None:
    """Make spectra with known velocities, or run the paper's experiments.

    \b
    Examples:
      mlccf simulate spectra night
      mlccf simulate paper
    """


@simulate.command(short_help="Write exposures, a template and a truth table.")
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@click.option("-t", "--template", metavar="FILE", help="The star. Default: a made-up one.")
@click.option("-T", "--template2", metavar="FILE", help="The second star. Default: like the first.")
@_option(
    "-n",
    "--exposures",
    "n_exposures",
    type=_count(1, 100_000),
    default=8,
    metavar="N",
    help="Exposures.",
)
@_option(
    "--span",
    "span_days",
    type=number_within(0, 10_000),
    default=0.25,
    metavar="DAYS",
    help="From the first to the last.",
)
@_option(
    "--snr",
    type=number_within(0.01, 1e5),
    default=100,
    metavar="X",
    help="S/N a pixel at the top of the blaze.",
)
@_option(
    "--read-noise", type=number_within(0, 1e4), default=4, metavar="E", help="In electrons a pixel."
)
@_option(
    "--cosmics",
    type=number_within(0, 1000),
    default=2,
    metavar="N",
    help="Mean cosmic rays an order.",
)
@_option("--n-orders", type=_count(1, 200), default=8, metavar="N", help="Echelle orders.")
@_option("--pixels", type=_count(128, 20_000), default=2048, metavar="N", help="Pixels an order.")
@_option(
    "--pixel-size",
    type=number_within(0.1, 50),
    default=1.7,
    metavar="KMS",
    help="Mean width of a pixel.",
)
@click.option(
    "--start",
    type=number_within(100, 1e6),
    metavar="A",
    help="Bluest wavelength. Default 5000, or the nearest that the template covers.",
)
@_option(
    "--line-width",
    type=number_within(0.5, 200),
    default=3.5,
    metavar="KMS",
    help="Gaussian sigma of the made-up lines.",
)
@_option(
    "--rv",
    "rv_kms",
    type=number_within(-10_000, 10_000),
    default=12,
    metavar="KMS",
    help="Systemic velocity.",
)
@_option(
    "--k",
    "k_kms",
    type=number_within(0, 1000),
    default=0.2,
    metavar="KMS",
    help="Semi-amplitude of the orbit.",
)
@_option(
    "--period",
    "period_days",
    type=number_within(1e-3, 1e6),
    default=0.8,
    metavar="DAYS",
    help="Orbital period.",
)
@_option(
    "--eccentricity", type=number_within(0, 0.99), default=0, metavar="E", help="Of the orbit."
)
@_option(
    "--omega",
    "omega_deg",
    type=number_within(-360, 360),
    default=90,
    metavar="DEG",
    help="Argument of periastron.",
)
@_option(
    "--ratio",
    type=number_within(0, 100),
    default=0,
    metavar="A",
    help="Add a second star with this light, relative to the first.",
)
@click.option(
    "--k2",
    "k2_kms",
    type=number_within(0, 1000),
    metavar="KMS",
    help="The second star's semi-amplitude. Default 1.5 times --k.",
)
@options.seed
@options.overwrite
@options.quiet
def spectra(
    folder: Path,
    template: str | None,
    template2: str | None,
    n_orders: int,
    pixels: int,
    pixel_size: float,
    start: float | None,
    line_width: float,
    k2_kms: float | None,
    seed: int,
    overwrite: bool,
    quiet: bool,
    **planned: Any,
) -> None:
    """Write simulated echelle exposures, template.fits and truth.csv to DIR.

    \b
    Examples:
      mlccf simulate spectra night
      mlccf simulate spectra binary -n 20 --span 60 --period 30 --k 40 --ratio 0.3
    """
    import numpy as np

    from mlccf_cli.formats.files.outputs import check_free, make_folder
    from mlccf_cli.report.output import announce
    from mlccf_cli.report.progress import progress
    from mlccf_cli.simulation import night, star
    from mlccf_cli.simulation.echelle import Echelle
    from mlccf_cli.templates.loading import load_template

    plan = night.NightPlan(k2_kms=1.5 * planned["k_kms"] if k2_kms is None else k2_kms, **planned)
    if template2 and not plan.ratio:
        raise MlccfError("-T gives a second star, but it has no light. Give --ratio too.")
    for_star, for_noise = np.random.default_rng(seed).spawn(2)
    if template:
        first = star.from_template(load_template(template))
    else:
        first = star.make_up_star(for_star, sigma_kms=line_width)
    stars = first, star.from_template(load_template(template2)) if template2 else first
    echelle = night.place_echelle(
        Echelle(n_orders, pixels, start or 5000.0, pixel_size), stars, start is None
    )

    make_folder(folder)
    for name in night.file_names(plan):
        check_free(folder / name, overwrite=overwrite, inputs=filter(None, [template, template2]))
    night.check_no_leftovers(folder, plan)
    with progress("Simulating", plan.n_exposures, enabled=not quiet) as advance:
        for _ in night.write_night(folder, plan, echelle, stars, for_noise):
            advance(1)
    if not quiet:
        command = "todcor" if plan.ratio else "ccf"
        second = f" -T {folder / 'template2.fits'}" if template2 else ""
        announce(f"Done. Try: mlccf {command} {folder} -t {folder / 'template.fits'}{second}")


@simulate.command(short_help="Run the paper's experiments, beside its figures.")
@click.option(
    "-t",
    "--template",
    metavar="FILE",
    help="A sharp-lined star over 5189-5683 A, which is then broadened to R = 50,000. Default: a "
    "made-up one.",
)
@_option(
    "--draws",
    type=_count(20, 10_000_000),
    default=10_000,
    metavar="N",
    help="For each one-order test; the ten-order tests take a tenth, and the faint companion "
    "a thousandth.",
)
@options.seed
@options.plot
@options.table
def paper(
    template: str | None,
    draws: int,
    seed: int,
    plot: Path | None,
    output: Path | None,
    format_: str | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Run the experiments of Zucker (2003) and print the results beside the paper's.

    \b
    Examples:
      mlccf simulate paper --plot figures/
      mlccf simulate paper -t solar.fits --draws 1000 -o paper.csv
    """
    import numpy as np

    from mlccf_cli.formats.files.outputs import check_free, make_folder
    from mlccf_cli.report import columns, terminal
    from mlccf_cli.report.output import Destination
    from mlccf_cli.report.progress import progress
    from mlccf_cli.simulation import companion, star
    from mlccf_cli.simulation import paper as experiments
    from mlccf_cli.templates.loading import load_template

    destination = Destination.choose(output, format_)
    if destination.path is not None:
        check_free(destination.path, overwrite=overwrite, inputs=filter(None, [template]))
    if plot is not None:
        from mlccf_cli.plots.canvas import need_matplotlib

        need_matplotlib()
        make_folder(plot)
    for_star, for_noise, for_binary = np.random.default_rng(seed).spawn(3)
    meta = {"options": options.recorded()}
    if template:
        loaded = load_template(template)
        meta["template_checksum"] = loaded.label.checksum
        bench = experiments.set_up(star.from_template(loaded), broaden=True)
    else:
        bench = experiments.set_up(star.make_up_star(for_star), broaden=False)
    with progress("Simulating", 1, enabled=not quiet) as advance:
        figures = list(experiments.run(bench, for_noise, draws, lambda x: advance(0.7 * x)))
        binary, few = companion.SimulatedBinary.made_up(for_binary), max(draws // 1000, 1)
        figures += companion.run(binary, for_binary, few, lambda x: advance(0.3 * x))
    destination.write(columns.PAPER, figures, meta, partial(terminal.figures, figures))
    if plot is not None:
        from mlccf_cli.plots.paper import draw_paper

        draw_paper(plot, bench, binary, for_noise)
