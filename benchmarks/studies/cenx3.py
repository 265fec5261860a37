"""What does each default do to a real observation? It needs THREEML_IXPE_REFERENCE and the pack."""

import os
import warnings
from pathlib import Path

from astromodels import Model, PointSource, Powerlaw

from benchmarks.studies.trials import command_line, markdown
from threeml_ixpe import (
    IXPELike,
    IXPEWarning,
    best_fit,
    check_fit,
    polarization_ladder,
    polarization_summary,
    read_observation,
    results,
    stokes,
)
from threeml_ixpe.cli import report
from threeml_ixpe.fitting.best_fit import joint_likelihood

PIECES = {
    "the defaults": {},
    "`solar_background=False`": {"solar_background": False},
    "`uneven_background=False`": {"uneven_background": False},
    "`wings=False`": {"wings": False},
    "`leakage=1.0`": {"leakage": 1.0},
    "`dead_time=False`": {"dead_time": False},
    "no `variable_sources`": {"variable_sources": ()},
}
PIECES["all six"] = {key: value for own in PIECES.values() for key, value in own.items()}
OTHERS = {
    "`leakage=False`": {"leakage": False},
    '`psf="round"`': {"psf": "round"},
    '`psf="caldb"`': {"psf": "caldb"},
    "`screen_aspect=False`": {"screen_aspect": False},
    "`event_modulation=False`": {"event_modulation": False},
}
TESTS = "radius", "sky", "detectors", "source_time", "background_time"


def fitted(observation, **options):
    """As the command fits it: a power law with its light curve, a blur and a factor for each DU."""
    source = PointSource("src", *observation.target_deg, Powerlaw(), polarization=stokes())
    plugin = IXPELike("ixpe", observation, **{"variable_sources": "src"} | options)
    if len(observation.detectors) > 1:
        plugin.use_effective_area_correction()
    plugin.use_psf_blur()
    return best_fit(joint_likelihood(Model(source), plugin))


def table_of(observation, variants, tests=TESTS, **common):
    """A row for each variant, the first of which is the reference for ln L."""
    rows, least = [], None
    for name, variant in variants.items():
        analysis = fitted(observation, **common, **variant)
        result, check = polarization_summary(analysis)["src"], check_fit(analysis)
        least = least or analysis.current_minimum
        is_comparable = variant.keys().isdisjoint({"screen_aspect", "event_modulation"})
        row = {
            "fit": name,
            "ln L": f"{least - analysis.current_minimum:+.1f}" if is_comparable else "",
            "q": f"{result.q:+.3f} ± {result.q_error:.3f}",
            "u": f"{result.u:+.3f} ± {result.u_error:.3f}",
            "flux": f"{result.flux * 1e10:.3f} ± {result.flux_error * 1e10:.3f}",
        }
        rows.append(row | {f"`{t}`": f"{check[t].chi2:.0f} / {check[t].dof:.0f}" for t in tests})
    return markdown(rows)


def draw(analysis, path):
    figure, (left, middle, right) = report.new_figure(3)
    results.plot_image(analysis, "residual", ax=left)
    results.plot_radial_profile(analysis, ax=middle)
    results.plot_polar_contours(polarization_summary(analysis), ax=right)
    figure.savefig(path, dpi=130)


def main():
    options = command_line(__doc__, "cenx3", 1)
    warnings.simplefilter("ignore", IXPEWarning)
    observation = read_observation(Path(os.environ["THREEML_IXPE_REFERENCE"], "cenx3/01006501"))
    print(table_of(observation, PIECES | OTHERS), polarization_ladder(observation), sep="\n\n")
    if options.figures:
        draw(fitted(observation), options.figures / "cenx3.png")


if __name__ == "__main__":
    main()
