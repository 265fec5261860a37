"""Time a polarization map of 25 regions, from event files to errors, with best_fit and Minuit.

    python benchmarks/polarization_map.py [--events N] [--fluxes free|linked] [--profile]

The nebula is the Chandra image of MSH 15-52 that ixpeobssim installs. The fit runs in a process
of its own, so that the peak memory is not the simulation's.
"""

import argparse
import cProfile
import multiprocessing
import pstats
import resource
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

CELL_ARCSEC, CELLS_ACROSS, RADIUS_ARCSEC = 50.0, 5, 220.0
EXPOSURE_S = 1e6
# Events in the fit for a power law of K = 1 and index -2, to set the flux by.
EVENTS_PER_NORM = 1.6e7


def pieces_of(folder, name, norm, fluxes="free"):
    from astromodels import Powerlaw

    from plugin_tests.prepare.templates.msh1552 import PULSAR
    from threeml_ixpe import split_template

    return split_template(
        folder / "template.fits",
        folder / name,
        grid=CELL_ARCSEC,
        center=PULSAR,
        spectrum=Powerlaw(K=norm, index=-2.0),
        fluxes=fluxes,
    )


def true_stokes():
    return np.random.default_rng(0).uniform(-0.4, 0.4, 2 * CELLS_ACROSS**2)


def stokes_of(pieces):
    from plugin_tests.builders import stokes_parameters

    return [parameter for piece in pieces for parameter in stokes_parameters(piece)]


def simulate(folder, n_events):
    from astromodels import Model
    from astropy import units
    from regions import RectangleSkyRegion

    from plugin_tests.prepare.templates.msh1552 import ARF, EVENTS, PULSAR, circle
    from threeml_ixpe import chandra_template, simulate_observation, write_observation

    side = (CELL_ARCSEC * CELLS_ACROSS - 4) * units.arcsec
    chandra_template(
        EVENTS,
        ARF,
        folder / "template.fits",
        region=RectangleSkyRegion(PULSAR, side, side),
        background_region=circle(-330, -250, 80),
        exclude=circle(0, 0, 5),
    )
    pieces = pieces_of(folder, "truth", n_events / EVENTS_PER_NORM)
    for parameter, value in zip(stokes_of(pieces), true_stokes(), strict=True):
        parameter.value = value
    # A fifth of the usual background, so that nearly all events are the nebula's.
    rates = {"background_rate": 2e-4, "particle_rate": 2e-4}
    data = simulate_observation(
        Model(*pieces), exposure=EXPOSURE_S, pointing=PULSAR, psf="caldb", rng=1, **rates
    )
    write_observation(data, folder / "observation")


@contextmanager
def timed(step):
    wall, cpu = time.perf_counter(), time.process_time()
    seconds = []
    yield seconds
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    seconds.append(wall)
    print(f"{step:<28}{wall:7.1f} s, CPU {cpu:6.1f} s", flush=True)


def fit(folder, n_events, fluxes, profile):
    from astromodels import Model, Powerlaw
    from threeML import DataList, JointLikelihood

    from plugin_tests.builders import error_of
    from threeml_ixpe import IXPELike, best_fit

    Powerlaw()(np.ones(2))  # astromodels compiles this at its first call.
    with cProfile.Profile() if profile else nullcontext() as profiler, timed("in all"):
        with timed("split the template"):
            pieces = pieces_of(folder, "pieces", 0.5 * n_events / EVENTS_PER_NORM, fluxes)
        with timed("read the events"):
            plugin = IXPELike("ixpe", folder / "observation", radius=RADIUS_ARCSEC)
        with timed("convolve, weigh the events"):
            likelihood = JointLikelihood(Model(*pieces), DataList(plugin))
            plugin.get_log_like()
        starts = [
            (each, each.value) for each in likelihood.likelihood_model.free_parameters.values()
        ]
        with timed("best_fit") as ours:
            best_fit(likelihood)
    parameters = stokes_of(pieces)
    errors = np.array([error_of(likelihood, parameter) for parameter in parameters])
    pulls = ([parameter.value for parameter in parameters] - true_stokes()) / errors
    print(
        f"{plugin.get_number_of_data_points()} events, {len(pieces)} regions, "
        f"{len(likelihood.likelihood_model.free_parameters)} free parameters\n"
        f"q and u: median error {np.median(errors):.3f}, "
        f"rms pull {np.sqrt(np.mean(pulls**2)):.2f}\n"
        f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"
    )
    if profile:
        pstats.Stats(profiler).sort_stats("cumulative").print_stats(60)
        return
    best = likelihood.current_minimum
    for parameter, value in starts:
        parameter.value = value
    likelihood.set_minimizer("minuit")
    with timed("Minuit") as minuit:
        likelihood.fit(quiet=True)
    ratios = errors / [error_of(likelihood, parameter) for parameter in parameters]
    print(
        f"Minuit takes {minuit[0] / ours[0]:.0f} times as long, in "
        f"{likelihood.minimizer.minuit.nfcn} evaluations. It ends "
        f"{likelihood.current_minimum - best:.4f} "
        f"lower in ln L. The errors on q and u differ by up to {np.abs(ratios - 1).max():.1%}."
    )


def run_apart(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        sys.exit(process.exitcode)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=float, default=1e6)
    parser.add_argument("--fluxes", choices=["free", "linked"], default="free")
    parser.add_argument("--profile", action="store_true", help="list where the time goes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        run_apart(simulate, Path(folder), options.events)
        run_apart(fit, Path(folder), options.events, options.fluxes, options.profile)


if __name__ == "__main__":
    main()
