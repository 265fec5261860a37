"""Events with track weights, drawn straight from the official files and not by our simulator.

The weights are log-normal, and the modulation saturates with the weight. The simulator's are beta
distributed with a modulation that curves the other way, and the likelihood takes a straight line.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from astromodels import Model
from astropy.io import fits
from scipy.stats import norm

from plugin_tests.builders import DEC, RA
from plugin_tests.likelihood.plain import ENERGIES, symmetric_psf
from threeml_ixpe import Events, simulate_observation
from threeml_ixpe.instrument.response_files import installed_caldb

EXPOSURE_S, RADIUS = 1e5, 200.0
# Real weights are 5-8% above the calibration's, and differ between DUs.
SCALES = {1: 1.07, 2: 1.08, 3: 1.06}
_NORMAL = norm.ppf((np.arange(4000) + 0.5) / 4000)


def official(number, kind, variant="", date="20240101"):
    path = f"gpd/cpf/{kind}/ixpe_d{number}_obssim{date}{variant}_v013.{kind}"
    data = fits.getdata(installed_caldb() / path, 1)
    return data["MATRIX" if kind == "rmf" else "SPECRESP"].astype(float)


def _log_normal(normal, variance):
    """With a mean of 1."""
    width = np.sqrt(np.log1p(variance))
    return np.exp(width * normal - width**2 / 2)


def _saturating(relative_weight):
    return np.tanh(relative_weight / 2.5)


@cache
def _detector(number, date, gray):
    def read(kind, variant=""):
        variant += "_gray" * (gray and kind != "rmf")
        return np.maximum(official(number, kind, variant, date), 1e-30)

    arf, simple, rmf = read("arf"), read("arf", "_alpha075simple"), read("rmf")
    mu, mu_w = read("mrf") / arf, read("mrf", "_alpha075simple") / simple
    tail = np.where(rmf > 1e-7, read("rmf", "_alpha075") / rmf, 1.0)
    variance = np.maximum(arf / read("arf", "_alpha075") / np.sum(rmf * tail**2, 1) - 1, 0.01)
    relative = _log_normal(_NORMAL, variance[:, None])
    curve = _saturating(relative)
    rise = (mu_w - mu) / ((relative * curve).mean(1) / relative.mean(1) - curve.mean(1))
    return arf, rmf, (simple / arf)[:, None] * tail, variance, mu, mu - rise * curve.mean(1), rise


@cache
def _shell(date, gray):
    """Headers and exposure with no events."""
    start = {"20240101": 226e6, "20220702": 180e6}[date]
    return simulate_observation(
        Model(),
        pointing=(RA, DEC),
        good_times=(start, start + EXPOSURE_S),
        psf="caldb",
        leakage=False,
        gray_filter=gray,
        background_rate=0,
        particle_rate=0,
    )


@cache
def _encircled(number):
    radii = np.arange(0, 480, 0.05)
    shares = np.cumsum(radii * symmetric_psf(number)(radii, 0))
    return shares / shares[-1], radii


def _angles(q, u, rng):
    twice, waiting = np.empty(len(q)), np.arange(len(q))
    while len(waiting):
        twice[waiting] = trial = rng.uniform(0, 2 * np.pi, len(waiting))
        density = 1 + q[waiting] * np.cos(trial) + u[waiting] * np.sin(trial)
        waiting = waiting[2 * rng.random(len(waiting)) > density]
    return np.cos(twice), np.sin(twice)


def _photons(number, counts, options, rng):
    """Channel, true energy, weight and modulation factor of about `counts` events in 2-8 keV."""
    spectrum, date, gray = options
    arf, rmf, mean, variance, _, level, rise = _detector(number, date, gray)
    expected = (spectrum(ENERGIES) * arf)[:, None] * rmf[:, 50:200]
    drawn = rng.poisson(counts * expected / expected.sum())
    energy, channel = np.divmod(
        rng.permutation(np.repeat(np.arange(drawn.size), drawn.ravel())), 150
    )
    relative = _log_normal(rng.standard_normal(len(energy)), variance[energy])
    modulation = level[energy] + rise[energy] * _saturating(relative)
    return channel + 50, energy, relative * mean[energy, channel + 50], modulation


def draw(
    rng,
    source=1e5,
    background=0.0,
    particles=0.0,
    *,
    stokes=(0.4, -0.3),
    longer=1.0,
    column="w_mom",
    spectrum=lambda energy: energy**-2.0,
    disk=0.0,
    tagged=False,
    date="20240101",
    gray=False,
):
    """An observation with about these counts in 2-8 keV; the backgrounds' are within `RADIUS`.

    The photon background's weights are `longer` times a source's. The particles' are around 0.65 at
    all energies. `stokes` may be a function of true energy, and `disk` is the source's radius.
    """
    shell, detectors = _shell(date, gray), []
    for detector in shell.detectors:
        number, parts = detector.number, []
        for kind, counts in enumerate((source, background, particles)):
            shape = spectrum if kind == 0 else lambda energy: energy**-1.0
            channel, energy, weight, mu = _photons(number, counts / 3, (shape, date, gray), rng)
            n = len(channel)
            radius = np.interp(rng.random(n), *_encircled(number))
            place = RADIUS * np.sqrt(rng.random(n)) if kind else radius
            place = place * np.exp(2j * np.pi * rng.random(n))
            if kind == 0:
                place += disk * np.sqrt(rng.random(n)) * np.exp(2j * np.pi * rng.random(n))
            if column == "modulation":
                weight = mu = np.clip(mu, 0.01, 0.95)
            weight = [weight, longer * weight, rng.beta(6.5, 3.5, n)][kind]
            weight = weight * SCALES[number] if column == "w_mom" else np.minimum(weight, 0.99)
            q, u = stokes(ENERGIES[energy]) if callable(stokes) else stokes
            cos, sin = _angles(mu * q * (kind == 0), mu * u * (kind == 0), rng)
            part = {"channel": channel, "east": place.real, "north": place.imag, "q": cos, "u": sin}
            if tagged:
                part["particle_character"] = rng.beta(0.3 + (kind == 2), 0.3 + (kind != 2), n)
            parts.append(part | {column: weight})
        order = rng.permutation(sum(len(part["q"]) for part in parts))
        columns = {
            name: np.concatenate([part[name] for part in parts])[order].astype(
                np.int16 if name == "channel" else np.float32
            )
            for name in parts[0]
        }
        time = np.sort(rng.uniform(*detector.good_times[0], len(order)))
        events = Events(time=time, row=np.arange(len(order), dtype=np.uint32), **columns)
        detectors.append(replace(detector, events=events))
    return replace(shell, detectors=tuple(detectors))


def with_weights(observation, change):
    """A copy whose W_MOM is ``change(detector)``."""
    detectors = [
        replace(each, events=replace(each.events, w_mom=change(each)))
        for each in observation.detectors
    ]
    return replace(observation, detectors=tuple(detectors))
