"""A black hole binary, fitted jointly with a soft and a hard instrument."""

import signal
import time
import warnings

import numpy as np
from astromodels import Model, PointSource

from benchmarks.studies import random_spectra
from benchmarks.studies.fitting import DEC, RA
from threeml_ixpe import best_fit, simulate_observation, stokes, xspec_model

_TRUTH = {"nH": 0.6, "Tin": 0.5, "disk": 4000, "Gamma": 1.65, "kT_e": 40, "corona": 1.6}
_LONGEST_S = 300


def _stop(*_):
    raise TimeoutError


def binary(values=None, factor=1.0):
    """tbabs*(diskbb+nthcomp), at its defaults or at these values times a factor."""
    absorber, disk = xspec_model("tbabs"), xspec_model("diskbb")
    corona = xspec_model("nthcomp", inp_type=1)
    parameters = absorber.nH, disk.Tin, disk.norm, corona.Gamma, corona.kT_e, corona.norm
    for parameter, value in zip(parameters, (values or {}).values(), strict=False):
        parameter.value = value * factor
    spectrum = absorber * (disk + corona)
    model = Model(PointSource("src", RA, DEC, spectrum, polarization=stokes(0.03 * bool(values))))
    model.link(corona.kT_bb, disk.Tin)
    return model


def joint_spectra(root, with_peer):
    rng, truth = np.random.default_rng(1), binary(_TRUTH)
    data = simulate_observation(truth, exposure=2e5, rng=rng)
    others = random_spectra.other_instruments(truth, rng, [2e3, 2e4], 1000)
    case = random_spectra.Draw([], truth, binary(), data, others)
    fits = {
        "best_fit from the defaults": (binary(), best_fit),
        "Minuit from 2% beside the truth": (binary(_TRUTH, 1.02), lambda jl: jl.fit(quiet=True)),
    }
    signal.signal(signal.SIGALRM, _stop)
    for label, (model, fit) in fits.items():
        analysis = random_spectra.analysis_of(case, model)
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            signal.alarm(_LONGEST_S)
            try:
                fit(analysis)
            except TimeoutError:
                label += ", stopped unfinished"
            except random_spectra.FitFailed:
                label += ", which failed"
        signal.alarm(0)
        seconds = time.perf_counter() - start
        events = analysis.data_list["ixpe"].get_number_of_data_points()
        log_like = random_spectra.objective_of(analysis).log_like()
        print(f"{label}: {seconds:.0f} s for {events:,} events, ln L = {log_like:.2f}")
        print(*(f"  {own.message}\n" for own in caught if "IXPE" in own.category.__name__), end="")
