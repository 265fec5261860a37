"""The bias from what the fit leaves out: boom drift, the PSF's shape, odd backgrounds.

    python -m benchmarks.studies.robustness

The bias is in units of the error of a 100 ks observation. Each trial is ten times as long, which
measures it as well as ten such observations would. The case "psf" needs the calibration pack.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from astromodels import Powerlaw
from astropy.io import fits
from scipy.ndimage import gaussian_filter1d

from benchmarks.studies.fitting import QUANTITIES, Source, fit, recorded
from benchmarks.studies.trials import command_line, markdown, run_trials
from threeml_ixpe import IXPELike, simulate_observation
from threeml_ixpe.data.events import channel_energy_kev
from threeml_ixpe.instrument.response_files import installed_caldb

REFERENCE_S = 1e5
BRIGHT = Source(2e-2, 2.0, 0.24, -0.18)
FAINT = Source(2e-3, 2.0, 0.24, -0.18)
ORBIT_S = 5800.0
BACKGROUND_STOKES = (-0.24, 0.18)


def drifted(observation, amplitude_arcsec):
    """The image swings to either side of its place, along one line, once an orbit."""
    detectors = []
    for detector in observation.detectors:
        events = detector.events
        shift = (amplitude_arcsec * np.sin(2 * np.pi * events.time / ORBIT_S)).astype(np.float32)
        moved = replace(events, east=events.east + 0.6 * shift, north=events.north + 0.8 * shift)
        detectors.append(replace(detector, events=moved))
    return replace(observation, detectors=tuple(detectors))


@cache
def real_background(number):
    """The sum of the two real spectra that ixpeobssim installs for a DU, lightly smoothed."""
    paths = sorted((installed_caldb().parents[1] / "bkg" / "data").glob(f"*_det{number}_*.fits"))
    tables = [fits.getdata(path, 1) for path in paths]
    rate = gaussian_filter1d(sum(table["RATE"].astype(float) for table in tables), 1.5)
    return partial(np.interp, xp=channel_energy_kev(tables[0]["CHANNEL"]), fp=rate)


def _plugin(observation, call=None, **options):
    plugin = IXPELike("ixpe", observation, event_modulation=False, **options)
    if call is not None:
        call(plugin)
    return plugin


def drift(draw):
    observation = draw()
    yield "no drift", _plugin(observation)
    for amplitude in (8, 17):
        moved = drifted(observation, amplitude)
        yield f"drift of {amplitude} arcsec", _plugin(moved)
        yield f"drift of {amplitude} arcsec, blur fitted", _plugin(moved, IXPELike.use_psf_blur)


def psf(draw):
    observation = draw(psf="sky")
    # With the wings as tabulated, or their fitted level would make up for part of a wrong PSF.
    for label, name in (("with it", "sky"), ("as round", "round"), ("as caldb", "caldb")):
        yield f"sky PSF, fitted {label}", _plugin(observation, psf=name, wings=False)


def polarized(draw):
    observation = draw(background_stokes=BACKGROUND_STOKES)
    yield "polarized background, ignored", _plugin(observation)
    free = IXPELike.free_background_polarization
    yield "polarized background, fitted", _plugin(observation, free)


def spectrum(draw):
    observation = draw(
        background_spectrum={number: real_background(number) for number in (1, 2, 3)},
        background_rate=2e-3,
        particle_rate=0,
        misclassification=None,
    )
    yield "real background, default shape", _plugin(observation)
    yield "real background, shape for each DU", _plugin(observation, background_per_detector=True)
    yield "real background, power law", _plugin(observation, background_spectrum=Powerlaw())


CASES = {
    "drift": (drift, BRIGHT),
    "psf": (psf, BRIGHT),
    "polarized": (polarized, FAINT),
    "spectrum": (spectrum, FAINT),
}


def trial(case, rng, exposure=10 * REFERENCE_S):
    """For each way of fitting one simulation: the offsets from the truth, and the errors."""
    plugins, source = CASES[case]
    record = {}
    for label, plugin in plugins(
        partial(simulate_observation, source.model(), exposure=exposure, psf="caldb", rng=rng)
    ):
        found = recorded(fit(source.start_model(), plugin))
        record[label] = [
            [found[name] - getattr(source, name) for name in QUANTITIES],
            [found[f"{name}_error"] * np.sqrt(exposure / REFERENCE_S) for name in QUANTITIES],
        ]
    return record


def bias_and_error(column):
    """Each quantity's mean offset, and its error in the reference exposure."""
    return np.mean(list(column), axis=0)


def main():
    options = command_line(__doc__, "robustness", 5, CASES)
    rows = []
    for case in options.cases:
        table = run_trials(case, partial(trial, case), options.trials, options.output)
        for label in table:
            bias, error = bias_and_error(table[label])
            row = {"data and fit": label, "error of q": f"{error[0]:.4f}"}
            row |= {
                name: f"{pull:+.2f}" for name, pull in zip(QUANTITIES, bias / error, strict=True)
            }
            rows.append(row | {"flux (%)": f"{100 * bias[2] / CASES[case][1].flux:+.1f}"})
    print(markdown(rows))
    print(f"\nEach bias is uncertain by {(10 * options.trials) ** -0.5:.2f} sigma.")


if __name__ == "__main__":
    main()
