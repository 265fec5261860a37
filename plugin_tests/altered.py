"""Simulated observations, altered as a real telescope would, in plain NumPy.

None of the laws here is the one that the package fits or simulates.
"""

from dataclasses import replace

import numpy as np

from plugin_tests.builders import with_added
from threeml_ixpe import Events

ORBIT_S, SUNLIT_S = 5730.0, 3600.0
HALF_SIDE_ARCSEC = 345.0
FIELD_ARCMIN2 = (2 * HALF_SIDE_ARCSEC / 60) ** 2
DEAD_S = 1.08e-3
# The moments analysis' mean W_MOM and modulation factor, from the official responses.
KEV = (1, 2, 2.5, 3, 4, 6, 8, 12)
MEAN_WEIGHT = (0.2, 0.205, 0.222, 0.268, 0.403, 0.619, 0.725, 0.8)
MODULATION = (0.02, 0.126, 0.232, 0.304, 0.377, 0.462, 0.513, 0.55)


def each_unit(data, alter):
    return replace(data, detectors=tuple(map(alter, data.detectors)))


def dither(time):
    """East + i north, in arcsec."""
    t = 2 * np.pi * time
    return 96 * (np.cos(t / 907) * np.cos(t / 101) + 1j * np.sin(t / 907) * np.sin(t / 449))


def is_sunlit(time):
    return time % ORBIT_S < SUNLIT_S


def eclipses_of(data):
    """As a housekeeping file would give them."""
    first, last = data.detectors[0].good_times.ravel()[[0, -1]] // ORBIT_S
    return ORBIT_S * np.arange(first, last + 1)[:, None] + [SUNLIT_S, ORBIT_S]


def flare_curve(data, rng, per_day=12.0, glow=0.3, height=6.0):
    """A function of time: a glow, and flares that rise fast and decay over minutes to an hour."""
    start, stop = data.detectors[0].good_times.ravel()[[0, -1]]
    n = rng.poisson(per_day * (stop - start) / 86400)
    peaks, decays = rng.uniform(start, stop, n), 200 * 15 ** rng.random(n)
    heights = height * rng.lognormal(0, 0.8, n)

    def curve(time):
        level = np.full(len(time), float(glow))
        for peak, decay, size in zip(peaks, decays, heights, strict=True):
            level += size * np.exp(-np.maximum(time - peak, 8 * (peak - time)) / decay)
        return level * is_sunlit(time)

    return curve


def with_solar(data, curve, rng, stokes=(0.2, 0.45), shares=(0.5, 1.5, 1.0), rate=1e-3):
    """Add `curve` times `rate` counts / (s arcmin^2) in 2-8 keV, with a thermal spectrum."""
    energies = 0.02 + 0.04 * np.arange(25, 300)
    spectrum = np.exp(-energies / 0.9) / energies
    total = rate * FIELD_ARCMIN2 * spectrum.sum() / spectrum[25:175].sum()
    added = []
    for unit in data.detectors:
        seconds = np.concatenate([np.arange(start, stop - 1) for start, stop in unit.good_times])
        time = np.repeat(seconds, rng.poisson(shares[unit.number - 1] * total * curve(seconds)))
        n = len(time)
        time = time + rng.random(n)
        channel = 25 + rng.choice(len(spectrum), n, p=spectrum / spectrum.sum())
        place = rng.uniform(-HALF_SIDE_ARCSEC, HALF_SIDE_ARCSEC, (n, 2)) @ [1, 1j] + dither(time)
        relative = rng.gamma(5.0, 0.2, n)
        weight = np.minimum(relative * np.interp(energies[channel - 25], KEV, MEAN_WEIGHT), 0.99)
        modulation = np.interp(energies[channel - 25], KEV, MODULATION) * (0.1 + 0.9 * relative)
        twice = rng.uniform(-np.pi, np.pi, n)
        along = stokes[0] * np.cos(twice) + stokes[1] * np.sin(twice)
        twice += np.pi * (2 * rng.random(n) > 1 + modulation * along)
        floats = place.real, place.imag, np.cos(twice), np.sin(twice), weight
        east, north, q, u, w_mom = (column.astype(np.float32) for column in floats)
        added.append(Events(time, channel.astype(np.int16), east, north, q, u, 0 * channel, w_mom))
    return with_added(data, added)


def with_edge_rise(background, rng, rise=0.15):
    """Thin a flat background, so that it rises as the square of the radius on the detector."""

    def alter(unit):
        events = unit.events
        radius = np.abs(events.east + 1j * events.north - dither(events.time))
        chance = (1 + rise * (radius / 280) ** 2) / (1 + 3 * rise)
        return replace(unit, events=events.take(rng.random(len(events)) < chance))

    return each_unit(background, alter)


def with_soft_excess(data, rng, number=2, excess=0.6):
    """Thin the other DUs' events, so that this one has more of the soft ones."""

    def alter(unit):
        chance = 1 / (1 + excess * np.exp(-(unit.events.energy_kev - 1) / 0.9))
        is_kept = (rng.random(len(chance)) < chance) | (unit.number == number)
        return replace(unit, events=unit.events.take(is_kept))

    return each_unit(data, alter)


def with_scattering(source, rng, shares=(0.0, 0.015, 0.033, 0.062)):
    """Throw these shares of a point source's events, at 2, 3, 4.5 and 6.5 keV, out of its core."""

    def alter(unit):
        events, n = unit.events, len(unit.events)
        chance = np.interp(events.energy_kev, (2, 3, 4.5, 6.5), shares)
        # A power law in radius, of which a third lies beyond 200 arcsec.
        thrown = np.minimum(50 * rng.random(n) ** -1.25, 900) * np.exp(2j * np.pi * rng.random(n))
        place = events.east + 1j * events.north + thrown * (rng.random(n) < chance)
        east, north = place.real.astype(np.float32), place.imag.astype(np.float32)
        return replace(unit, events=replace(events, east=east, north=north).take(abs(place) < 450))

    return each_unit(source, alter)


def with_more_leakage(data, rng, share):
    """Step each event along its track, or for a negative share across it. That also blurs."""

    def alter(unit):
        events = unit.events
        psi = np.arctan2(events.u, events.q) / 2 + (share < 0) * np.pi / 2
        step = rng.normal(0, np.sqrt(abs(share) * 14.3), len(events)).astype(np.float32)
        east, north = events.east + step * np.sin(psi), events.north + step * np.cos(psi)
        return replace(unit, events=replace(events, east=east, north=north))

    return each_unit(data, alter)


def with_times(data, new_times, rng):
    """Give every event the time that `new_times` makes of a uniform number."""

    def alter(unit):
        time = unit.good_times[0, 0] + new_times(rng.random(len(unit.events)))
        return replace(unit, events=replace(unit.events, time=time).take(np.argsort(time)))

    return each_unit(data, alter)


def with_dead_time(data, rng, stated_s=DEAD_S):
    """Each event costs about `DEAD_S`, and the header says that it cost `stated_s`."""

    def alter(unit):
        kept, ready, costs = [], -np.inf, rng.uniform(0.9, 1.1, len(unit.events)) * DEAD_S
        for row, (time, cost) in enumerate(zip(unit.events.time.tolist(), costs, strict=True)):
            if time >= ready:
                kept.append(row)
                ready = time + cost
        live_s = unit.live_time_s - stated_s * len(kept)
        return replace(unit, events=unit.events.take(np.array(kept)), live_time_s=live_s)

    return each_unit(data, alter)
