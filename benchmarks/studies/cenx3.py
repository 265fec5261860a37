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

VARIANTS = {
    "the defaults": {},
    "`screen_aspect=False`": {"screen_aspect": False},
    '`psf="round"`': {"psf": "round"},
    '`psf="caldb"`': {"psf": "caldb"},
    "`leakage=False`": {"leakage": False},
    "`event_modulation=False`": {"event_modulation": False},
}


def fitted(observation, **options):
    """As the command fits it: a power law, a blur and a factor for each DU."""
    source = PointSource("cenx3", *observation.target_deg, Powerlaw(), polarization=stokes())
    plugin = IXPELike("ixpe", observation, **options)
    plugin.use_effective_area_correction()
    plugin.use_psf_blur()
    return best_fit(joint_likelihood(Model(source), plugin)), plugin


def draw(analysis, path):
    figure, (left, middle, right) = report.new_figure(3)
    results.plot_image(analysis, "residual", ax=left)
    results.plot_radial_profile(analysis, ax=middle)
    results.plot_polar_contours(polarization_summary(analysis), ax=right)
    figure.savefig(path, dpi=130)


def main():
    options, rows = command_line(__doc__, "cenx3", 1), []
    warnings.simplefilter("ignore", IXPEWarning)
    observation = read_observation(Path(os.environ["THREEML_IXPE_REFERENCE"], "cenx3/01006501"))
    for name, variant in VARIANTS.items():
        analysis, plugin = fitted(observation, **variant)
        result, sky = polarization_summary(analysis)["cenx3"], check_fit(analysis)["sky"]
        rows.append(
            {
                "fit": name,
                "q": f"{result.q:+.3f} ± {result.q_error:.3f}",
                "u": f"{result.u:+.3f} ± {result.u_error:.3f}",
                "flux (1e-10 erg/s/cm²)": f"{result.flux * 1e10:.2f}",
                "background counts": f"{plugin.expected_counts()['background']:.0f}",
                "`sky` χ² / dof": f"{sky.chi2:.0f} / {sky.dof:.0f}",
            }
        )
        if options.figures and not variant:
            draw(analysis, options.figures / "cenx3.png")
    print(markdown(rows), polarization_ladder(observation), sep="\n\n")


if __name__ == "__main__":
    main()
