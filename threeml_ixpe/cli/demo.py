"""`threeml-ixpe demo`: simulate a faint polarized source, fit it, and compare with the truth."""

from pathlib import Path

import numpy as np
from astromodels import Model, PointSource, Powerlaw
from threeML import JointLikelihood

from threeml_ixpe.cli import report
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.best_fit import joint_likelihood, run_fit
from threeml_ixpe.io.event_files.writing import write_observation
from threeml_ixpe.io.files import written_whole
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.model.functions.polarizations import stokes
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.results.plots.curve_plots import plot_radial_profile
from threeml_ixpe.results.plots.polarization_plots import plot_polar_contours
from threeml_ixpe.results.plots.sky_plots import plot_image
from threeml_ixpe.results.polarimetry.intervals import degree_and_angle
from threeml_ixpe.results.summary import PolarizationSummary, polarization_summary
from threeml_ixpe.simulation.observation import simulate_observation
from threeml_ixpe.typing import PathLike, RandomLike

_TRUTH = {"norm": 2e-3, "index": -2.0, "q": 0.15, "u": 0.26}
_EXPOSURE_S = 500e3
# Marks the folder as the demo's own, and keeps it out of any repository.
_IGNORE_FILE = "# Written by threeml-ixpe demo.\n*\n"


def _model(norm: float, index: float, q: float, u: float) -> Model:
    spectrum = Powerlaw(K=norm, index=index)
    return Model(PointSource("source", 186.657, -62.770, spectrum, polarization=stokes(q, u)))


def _check_folder(folder: Path) -> None:
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    mark = folder / ".gitignore"
    if not (mark.is_file() and mark.read_text(errors="replace") == _IGNORE_FILE):
        raise IXPEError(f"{folder} exists and is not the demo's. Choose another with --output.")


def _comparison(analysis: JointLikelihood, summary: PolarizationSummary) -> str:
    fits = {
        path.rsplit(".", 1)[-1]: (value, (below + above) / 2)
        for path, value, below, above, _ in report.parameter_rows(analysis)
    }
    result, (degree, angle) = summary["source"], degree_and_angle(_TRUTH["q"], _TRUTH["u"])
    rows = [
        ("K (1e-3 / keV cm2 s)", 1e3 * _TRUTH["norm"], *np.multiply(1e3, fits["K"]), 3),
        ("index", _TRUTH["index"], *fits["index"], 3),
        ("q", _TRUTH["q"], result.q, result.q_error, 3),
        ("u", _TRUTH["u"], result.u, result.u_error, 3),
        ("degree (%)", 100 * degree, 100 * result.degree, 50 * np.ptp(result.degree_interval), 1),
        ("angle (deg)", angle, result.angle, np.ptp(result.angle_interval) / 2, 1),
    ]
    lines = [f"{'':20} {'truth':>7} {'fit':>8}"] + [
        f"{name:20} {truth:7.{n}f} {value:8.{n}f} +- {error:.{n}f}"
        for name, truth, value, error, n in rows
    ]
    ending = f"Significance {result.significance:.1f} sigma; MDP99 {100 * result.mdp99:.1f}%."
    return "\n".join([*lines, ending])


def _save_figure(path: Path, plugin: IXPELike, summary: PolarizationSummary) -> None:
    figure, (left, middle, right) = report.new_figure(3)
    plot_image(plugin, "data", ax=left)
    plot_radial_profile(plugin, ax=middle)
    plot_polar_contours(summary, ax=right)
    polar, (degree, angle) = figure.axes[-1], degree_and_angle(_TRUTH["q"], _TRUTH["u"])
    truth = np.radians(angle), 100 * degree
    polar.plot(*truth, "k*")
    polar.text(0.0, 0.08, "\N{BLACK STAR} truth", transform=polar.transAxes)
    figure.savefig(path, dpi=report.DPI)


def run_demo(output: PathLike = "ixpe_demo", *, rng: RandomLike = 1) -> PolarizationSummary:
    """Simulate three detector units, write and read their files, fit, print and draw.

    `output` gets the folder ``observation`` and ``demo.png``. A second run replaces those alone.
    """
    target = Path(output).expanduser()
    _check_folder(target)
    with written_whole(target, overwrite=True) as folder, without_chatter():
        folder.mkdir()
        (folder / ".gitignore").write_text(_IGNORE_FILE)
        print(f"Simulating {_EXPOSURE_S / 1e3:.0f} ks of a faint polarized source.", flush=True)
        observation = simulate_observation(_model(**_TRUTH), exposure=_EXPOSURE_S, rng=rng)
        plugin = IXPELike("ixpe", write_observation(observation, folder / "observation"))
        n_events = plugin.get_number_of_data_points()
        print(f"Fitting {n_events} events of 3 detector units, from q = u = 0.", flush=True)
        analysis = joint_likelihood(_model(norm=1e-2, index=-1.5, q=0, u=0), plugin)
        if not run_fit(analysis):
            raise IXPEError("The demo's fit did not converge. Please report this, with the seed.")
        summary, counts = polarization_summary(analysis), plugin.expected_counts()
        print(f"The source gives {counts['source.main'] / n_events:.0%} of them.\n")
        print(_comparison(analysis, summary), flush=True)
        _save_figure(folder / "demo.png", plugin, summary)
    print(f"\nSaved {target / 'demo.png'} and the event files in {target / 'observation'}")
    return summary
