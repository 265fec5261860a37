"""The observations and models that are timed, and the stopwatch."""

import time
from pathlib import Path

import numpy as np
from astromodels import (
    Disk_on_sphere,
    ExtendedSource,
    IndependentVariable,
    Model,
    PointSource,
    Powerlaw,
)

from threeml_ixpe import (
    IXPELike,
    simulate_observation,
    steady_rotation,
    stokes,
    tabulated_profile,
    write_observation,
)

RA, DEC = 83.633, 22.014
RADIUS_ARCSEC, DISK_ARCSEC, EXPOSURE_S = 200.0, 60.0, 1e5
INDEX, Q, U = -2.0, 0.2, -0.1
FREQUENCY_HZ = 10.0
# Events in the region and band, for K = 1 and for a rate of 1 in one background.
_SOURCE_EVENTS, _BACKGROUND_EVENTS = 1.62e6, 1.047e7


def phase_of(time_s):
    return time_s * FREQUENCY_HZ % 1.0


def profile(phase):
    return 1 + 0.8 * np.cos(2 * np.pi * phase)


def make_model(scene, norm, q=Q, u=U):
    spectrum = Powerlaw(K=norm, index=INDEX)
    if scene == "disk":
        shape = Disk_on_sphere(lon0=RA, lat0=DEC, radius=DISK_ARCSEC / 3600)
        for parameter in shape.parameters.values():
            parameter.fix = True
        return Model(ExtendedSource("src", shape, spectrum, polarization=stokes(q, u)))
    polarization = steady_rotation(0.3, 20, 360) if scene == "pulsar" else stokes(q, u)
    model = Model(PointSource("src", RA, DEC, spectrum, polarization=polarization))
    if scene == "pulsar":
        phases, variable = np.linspace(0, 1, 101), IndependentVariable("phase", 0.0, "")
        model.add_independent_variable(variable)
        model.link(spectrum.K, variable, tabulated_profile(phases, profile(phases), scale=norm))
    return model


def shares(n_events):
    """The source's norm and each background's rate: 10% background, but a bright binary's less."""
    background = min(0.1 * n_events, 2e5)
    return (n_events - background) / _SOURCE_EVENTS, background / 2 / _BACKGROUND_EVENTS


def observation_folder(root, scene, n_events):
    """Archive-style files with about this many events in the region; drawn once."""
    folder = Path(root) / f"{scene}_{n_events:.0f}"
    if not folder.exists():
        norm, rate = shares(n_events)
        drawn = simulate_observation(
            make_model(scene, norm),
            exposure=EXPOSURE_S,
            psf="sky",
            phase=phase_of if scene == "pulsar" else None,
            background_rate=rate,
            particle_rate=rate,
            background_weight_factor=1.3,
            particle_weight_factor=2.0,
            dead_time=True,
            solar_rate=rate * (scene == "sunlit"),
            rng=1,
        )
        write_observation(drawn, folder)
    return folder


def make_plugin(folder, scene):
    phase = phase_of if scene == "pulsar" else None
    return IXPELike("ixpe", folder, psf="sky", radius=RADIUS_ARCSEC, phase=phase)


def stepper(plugin, *parameters, size=1e-4):
    """A call that changes the parameters, as a minimizer does, and evaluates ln L."""
    starts = [float(parameter.value) for parameter in parameters]

    def step(count):
        for parameter, start in zip(parameters, starts, strict=True):
            parameter.value = start + size * (1 + count % 7)
        return plugin.get_log_like()

    return step


def seconds_per_call(call, budget_s=1.0, least=3):
    """The median, after one call to warm up."""
    call(0)
    times, stop = [], time.perf_counter() + budget_s
    while len(times) < least or time.perf_counter() < stop:
        start = time.perf_counter()
        call(len(times) + 1)
        times.append(time.perf_counter() - start)
    return float(np.median(times))
