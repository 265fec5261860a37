"""A whole simulated observation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from numbers import Real
from typing import TypeAlias

import numpy as np
from astromodels import Model
from numba import njit
from scipy.optimize import brentq
from scipy.special import betainc

from threeml_ixpe.data.dead_time import DEAD_TIME_S
from threeml_ixpe.data.events import (
    N_CHANNELS,
    DetectorData,
    Events,
    ExposureMap,
    Observation,
    channel_energy_kev,
)
from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY, in_intervals, total_length
from threeml_ixpe.data.light_curves import LightCurve, fine_edges
from threeml_ixpe.data.phases import PhaseFunction
from threeml_ixpe.data.ranges import as_time_ranges
from threeml_ixpe.data.slices import slices_of_gti, with_phase_function
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.calibration import (
    GRADIENT_ARCSEC,
    GRADIENT_KEY,
    IN_FLIGHT,
    LEAKAGE_KEY,
    LEVEL_KEY,
    SLOPE_KEY,
    wing_excess,
)
from threeml_ixpe.instrument.dither import NOMINAL_DITHER_ARCSEC, exposure_on_detector_axes
from threeml_ixpe.instrument.orbit import regular_eclipses
from threeml_ixpe.instrument.psf_choice import DU_STEP_DEG
from threeml_ixpe.instrument.response_files import ResponseChoice
from threeml_ixpe.instrument.telescope import Telescope, build_telescopes, checked_amplitude
from threeml_ixpe.instrument.weighted_response import load_weighted_response
from threeml_ixpe.io.headers import SimulationRecord
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane
from threeml_ixpe.model.checks import check_tables_reach
from threeml_ixpe.model.shapes import Field
from threeml_ixpe.model.sources import first_position
from threeml_ixpe.quantities import as_arcsec, as_pair, as_radec, as_seconds, with_checked_switches
from threeml_ixpe.simulation.sampling import (
    CharacterSampler,
    SimulatedDetector,
    assemble,
    draw_background,
)
from threeml_ixpe.simulation.sources import draw_sources
from threeml_ixpe.simulation.track_weights import w_mom_sampler, w_nn_sampler
from threeml_ixpe.typing import AngleLike, Array, DurationLike, PositionLike, RandomLike, TimeRanges

DEFAULT_START_S = 226_000_000.0  # 2024-02-29
_FIELD = Field(0.0, 0.0, 1000.0)
_BACKGROUND_BOX_ARCSEC = (-590.0, 590.0, -590.0, 590.0)
# The photon indices that the paper finds for the two backgrounds.
_PHOTON_INDEX, _PARTICLE_INDEX = 2.5, 1.87
_SOLAR_INDEX, _SOLAR_STEP_S, _FIRST_ECLIPSE_S = 4.0, 5.0, 2000.0
_MOST_WING_EXCESS = 3.0
# Backgrounds are drawn in 1-12 keV, and their rates are given for 2-8 keV.
_DRAWN_CHANNELS, _RATE_CHANNELS = slice(25, 300), slice(50, 200)

#: A function of measured keV, or one for each DU.
_Spectrum: TypeAlias = Callable[[Array], Array] | Mapping[int, Callable[[Array], Array]]


@with_checked_switches
def simulate_observation(
    model: Model,
    *,
    exposure: DurationLike | None = None,
    good_times: TimeRanges | None = None,
    pointing: PositionLike | None = None,
    detectors: Sequence[int] = (1, 2, 3),
    psf: str = "auto",
    leakage: bool | float | str = True,
    wings: tuple[float, float] = (1.0, 0.0),
    dead_time: bool = False,
    gray_filter: bool = False,
    responses: ResponseChoice = None,
    position_angle: float = 20.0,
    blur: AngleLike = 0.0,
    offsets: Mapping[int, tuple[AngleLike, AngleLike]] | None = None,
    area_factor: float = 1.0,
    phase: PhaseFunction | None = None,
    background_rate: float = 1e-3,
    particle_rate: float = 1e-3,
    background_spectrum: _Spectrum | None = None,
    particle_spectrum: _Spectrum | None = None,
    background_stokes: tuple[float, float] = (0.0, 0.0),
    background_gradient: float = 0.0,
    solar_rate: float | Mapping[int, float] = 0.0,
    solar_light_curve: Callable[[Array], Array] | None = None,
    solar_stokes: tuple[float, float] = (0.0, 0.0),
    misclassification: float | None = 0.05,
    modulation_scatter: float | None = None,
    background_weight_factor: float = 1.0,
    particle_weight_factor: float = 1.0,
    degree_unit: str = "auto",
    rng: RandomLike = None,
) -> Observation:
    """Draw an IXPE observation of an astromodels model (appendix B of the paper).

    Pass the result to `IXPELike` or to `write_observation`. It records its PSF, leakage, wings,
    gradient and filter, and a fit follows them; it does not record `blur`, `offsets` and
    `area_factor`.

    Parameters
    ----------
    model : astromodels.Model
        The sources. An empty model gives only background, and needs `pointing`.
    exposure : float or Quantity
        Live time in seconds. By default 100 ks, or all of `good_times`.
    good_times : (start, stop) or a list of such, optional
        Mission seconds; they set the date, and so the responses. By default one interval that
        starts at 226,000,000 s (2024-02-29).
    pointing : (ra, dec) or SkyCoord, optional
        Also the target in the header. By default the first source's position.
    psf : {"auto", "sky", "round", "caldb"}
        "auto" is "sky" with the calibration pack, and otherwise "round". Name a PSF if a seed must
        give the same events on every machine.
    detectors, gray_filter, responses, degree_unit
        As for `IXPELike`.
    leakage : bool, float or "exact"
        A factor on the series of Eq. 5; True is 1.05, as real data show. "exact" moves each event
        by its track's error instead, which leaks a quarter more in a point source's core.
    wings : (float, float)
        The factor on the PSF's wings at 3 keV, and the rise of its logarithm per keV. The real
        mirrors have about (1, 0.12).
    dead_time : bool
        Lose 1.08 ms after each event. The live time is then less than `exposure`.
    position_angle : float
        DU1's, in degrees. As on IXPE, each further DU's is 120 less.
    blur : float or Quantity
        The sigma of an extra Gaussian blur, in arcsec.
    offsets : mapping from DU to (float, float), optional
        Each DU's shift toward east and north, in arcsec.
    area_factor : float
        A factor on the effective area, as from an error of calibration.
    phase : callable or Ephemeris, optional
        Phases of times. They are also kept in a PHASE column; times count as barycentred.
    background_rate, particle_rate : float
        Counts / (s arcmin^2) on each DU in 2-8 keV. The defaults sum to a typical real rate.
    background_spectrum, particle_spectrum : callable, or a mapping from DU to one, optional
        Shapes in measured keV; by default E^-2.5 and E^-1.87.
    background_stokes : (float, float)
        q and u of the photon background.
    background_gradient : float
        Both backgrounds go as 1 + this times (r / 387 arcsec - 1/2), with r the distance from the
        detector's centre. Real ones have 0 to 0.2.
    solar_rate : float, or a mapping from DU to one
        The solar background's mean, in the unit of `background_rate`. It goes as E^-4, and is zero
        in eclipse. The observation then has `eclipses`, as if from a housekeeping file.
    solar_light_curve : callable, optional
        Its relative rate in sunlight, at mission seconds; by default a steady glow.
    solar_stokes : (float, float)
        Its q and u.
    misclassification : float or None
        The share of events whose particle character is on the wrong side of 0.5. None leaves the
        character out.
    modulation_scatter : float, optional
        Give each event its own modulation factor (`W_NN`), from a beta distribution with the
        response's mean m and a standard deviation of this times sqrt(m (1 - m)), and use the
        neural-net leakage. Without it, events have a `W_MOM` that follows the official responses.
    background_weight_factor, particle_weight_factor : float
        Each background's mean `W_MOM` or `W_NN` over that of a source's photons of the same energy.
        Above 1, its tracks are longer.
    rng : Generator or int, optional
        The source of randomness, or a seed.

    Returns
    -------
    Observation
        The events of each DU, with good times, position angle and exposure map.

    Examples
    --------
    >>> simulated = simulate_observation(model, exposure=5e3, detectors=(1, 3), rng=1)
    >>> [detector.number for detector in simulated.detectors]
    [1, 3]
    >>> plugin = IXPELike("simulated", simulated)
    """
    if isinstance(rng, int | np.integer) and rng < 0:
        raise IXPEError(f"{Option('rng')} must not be negative; got {rng}.")
    rng = np.random.default_rng(rng)
    if isinstance(phase, str) or not (phase is None or callable(phase)):
        raise IXPEError("To simulate, phase must be a function of mission seconds or an Ephemeris.")
    if modulation_scatter is not None and not 0 < modulation_scatter < 1:
        raise IXPEError(f"modulation_scatter must lie between 0 and 1; got {modulation_scatter}.")
    factors = {
        "source": 1.0,
        "photon": background_weight_factor,
        "particle": particle_weight_factor,
    }
    if not all(0 < factor < np.inf for factor in factors.values()):
        raise IXPEError(
            "background_weight_factor and particle_weight_factor must be positive numbers; got "
            f"{background_weight_factor} and {particle_weight_factor}."
        )
    if not 0 < area_factor < np.inf:
        raise IXPEError(f"area_factor must be a positive number; got {area_factor}.")
    if not np.isfinite(position_angle):
        raise IXPEError(f"position_angle must be a number of degrees; got {position_angle}.")
    if not set(offsets or ()) <= {1, 2, 3}:
        raise IXPEError(f"offsets maps DU numbers, 1 to 3, to (east, north); got {offsets}.")
    calibration = _calibration(leakage, wings, background_gradient)
    target = first_position(model) if pointing is None else as_radec(pointing, "pointing")
    empty = _empty_observation(
        target, detectors, exposure, good_times, position_angle, phase is not None
    )
    check_tables_reach(model, empty.detectors[0].good_times[[0, -1], [0, 1]])
    telescopes = build_telescopes(
        empty, psf=psf, leakage=bool(leakage), gray_filter=gray_filter, responses=responses
    )
    solar_rates = {unit.number: _solar_rate(solar_rate, unit.number) for unit in empty.detectors}
    dus = []
    for telescope, detector in zip(telescopes, empty.detectors, strict=True):
        live_slices = slices_of_gti(detector.good_times, detector.live_time_s)
        offset = (offsets or {}).get(detector.number, (0, 0))
        east, north = (as_arcsec(value, "offsets") for value in offset)
        if modulation_scatter is None:
            weighted = load_weighted_response(telescope.response, detector)
            draw_tracks = w_mom_sampler(weighted, factors, rng)
        else:
            draw_tracks = w_nn_sampler(modulation_scatter, factors, rng)
        dus.append(
            SimulatedDetector(
                replace(telescope, neural_net=modulation_scatter is not None, is_real=False),
                live_slices if phase is None else with_phase_function(live_slices, phase),
                phase,
                draw_tracks,
                _character_sampler(misclassification, rng),
                (as_arcsec(blur, "blur"), east, north),
                area_factor,
                calibration,
            )
        )
    batches = draw_sources(model, dus, _FIELD, rng, degree_unit=degree_unit)
    if model.sources and not any(batches):
        warn(f"No source lies in the field around RA {target[0]:.4f}, Dec {target[1]:.4f}.")
    drawn, sunlight = [], None
    if any(solar_rates.values()):
        empty, sunlight = _with_sunlight(empty, solar_light_curve)
    for detector, du, found in zip(empty.detectors, dus, batches, strict=True):
        number = detector.number
        photons = _channel_rates(background_rate, background_spectrum, _PHOTON_INDEX, number)
        particles = _channel_rates(particle_rate, particle_spectrum, _PARTICLE_INDEX, number)
        draw = partial(draw_background, bounds=_BACKGROUND_BOX_ARCSEC, rng=rng)
        image = _gradient_image(du.telescope, background_gradient)
        found += draw(du, photons, background_stokes, is_particle=False, image=image)
        found += draw(du, particles, (0, 0), is_particle=True, image=image)
        if solar_rates[number]:
            solar = _channel_rates(solar_rates[number], None, _SOLAR_INDEX, number)
            found += draw(du.weighted(sunlight), solar, solar_stokes, is_particle=False)
        unit = _with_events(detector, assemble(du, found, rng), du)
        drawn.append(_with_dead_time(unit) if dead_time else unit)
    return replace(empty, detectors=tuple(drawn))


def _with_events(detector: DetectorData, events: Events, du: SimulatedDetector) -> DetectorData:
    """The detector as if read from a file: phases in a column, and the simulation's record."""
    extra = {} if events.phase is None else {"PHASE": events.phase}
    record = SimulationRecord(
        du.telescope.psf.name,
        bool(du.telescope.leakage),
        du.telescope.response.is_gray,
        drawn=du.calibration,
        live_fraction=detector.live_time_s / total_length(detector.good_times),
    )
    events = replace(events, phase=None, extra=extra)
    return replace(detector, events=events, header=record.as_header())


def _calibration(
    leakage: bool | float | str, wings: tuple[float, float], gradient: float
) -> dict[str, float]:
    """The values to draw with, by key."""
    demand = "wings must be a level above 0 and at most 3, and a slope within 0.3 of zero"
    level, slope = as_pair(wings, demand)
    if not (
        all(isinstance(own, Real) for own in (level, slope))
        and 0 < level <= 3
        and abs(slope) <= 0.3
    ):
        raise IXPEError(f"{demand}; got {wings!r}.")
    values = {LEVEL_KEY: float(level), SLOPE_KEY: float(slope), GRADIENT_KEY: gradient}
    if wing_excess(values, np.array([1.0, 12.0])).max() > _MOST_WING_EXCESS:
        raise IXPEError(f"wings of {wings!r} would leave no light in the PSF's core. Lower them.")
    if not (isinstance(gradient, Real) and abs(gradient) <= 0.6):
        raise IXPEError(f"background_gradient must lie within 0.6 of zero; got {gradient!r}.")
    if leakage and leakage != "exact":
        is_default = isinstance(leakage, bool | np.bool_)
        values[LEAKAGE_KEY] = (
            IN_FLIGHT[LEAKAGE_KEY].mean if is_default else checked_amplitude(leakage)
        )
    return values


def _gradient_image(telescope: Telescope, gradient: float) -> Array | None:
    """The factor on the steady backgrounds across their box."""
    if not gradient:
        return None
    axis = np.linspace(*_BACKGROUND_BOX_ARCSEC[:2], 237)
    radii = telescope.detector_radius_arcsec(*np.meshgrid(axis, axis))
    return np.maximum(1 + gradient * (radii / GRADIENT_ARCSEC - 0.5), 0)


def _solar_rate(rates: float | Mapping[int, float], number: int) -> float:
    if isinstance(rates, Mapping) and number not in rates:
        raise IXPEError(f"solar_rate lacks DU{number}. Give each DU one, or all the same.")
    return rates[number] if isinstance(rates, Mapping) else rates


def _with_sunlight(
    observation: Observation, function: Callable[[Array], Array] | None
) -> tuple[Observation, LightCurve]:
    """The observation with its eclipses, and the solar background's curve, with a mean of 1."""
    good_times = observation.detectors[0].good_times
    span = good_times.ravel()[[0, -1]]
    eclipses = regular_eclipses(span, span[0] + _FIRST_ECLIPSE_S)
    edges = np.union1d(fine_edges(good_times, _SOLAR_STEP_S), np.clip(eclipses, *span))
    middles = (edges[:-1] + edges[1:]) / 2
    levels = ~in_intervals(middles, eclipses) * (1.0 if function is None else function(middles))
    mean = np.average(levels, weights=np.diff(edges) * in_intervals(middles, good_times))
    if not ((levels >= 0).all() and 0 < mean < np.inf):
        raise IXPEError(
            "solar_light_curve must be finite and not negative, and above zero at some sunlit good "
            "time. It is given mission seconds."
        )
    return replace(observation, eclipses=eclipses), LightCurve(edges, levels / mean)


def _with_dead_time(detector: DetectorData) -> DetectorData:
    events = detector.events.take(_is_recorded(detector.events.time))
    events = replace(events, row=np.arange(len(events), dtype=np.uint32))
    dead_share = DEAD_TIME_S * len(events) / total_length(detector.good_times)
    return replace(detector, events=events, live_time_s=detector.live_time_s * (1 - dead_share))


@njit(cache=True)
def _is_recorded(times: Array) -> Array:
    is_recorded, ready = np.zeros(len(times), np.bool_), -np.inf
    for index, time in enumerate(times):
        if time >= ready:
            is_recorded[index], ready = True, time + DEAD_TIME_S
    return is_recorded


def observing_times(
    exposure: DurationLike | None, good_times: TimeRanges | None
) -> tuple[Array, float]:
    """The good times and the live seconds of a simulation."""
    live_s = None if exposure is None else as_seconds(exposure, "exposure")
    gti = as_time_ranges(good_times, what=f"{Option('good_times')}")
    if gti is None:
        gti = DEFAULT_START_S + np.array([[0.0, 1e5 if live_s is None else live_s]])
    live_s = total_length(gti) if live_s is None else live_s
    if not 0 < live_s <= total_length(gti) * (1 + 1e-6):
        raise IXPEError(
            f"exposure must be positive and no longer than {Option('good_times')}; got {exposure}."
        )
    return gti, live_s


def _empty_observation(
    target: tuple[float, float],
    numbers: Sequence[int],
    exposure: DurationLike | None,
    good_times: TimeRanges | None,
    position_angle_deg: float,
    barycentred: bool,
) -> Observation:
    numbers = sorted(set(np.atleast_1d(numbers).tolist()))
    if not numbers or not set(numbers) <= {1, 2, 3}:
        raise IXPEError(f"detectors must be numbers from 1 to 3, such as (1, 3); got {numbers}.")
    gti, live_s = observing_times(exposure, good_times)
    plane = SkyPlane(*target)
    first, last = MJD_REFERENCE + gti.ravel()[[0, -1]] / SECONDS_PER_DAY
    none = np.zeros(0)
    no_events = Events(time=none, channel=none, east=none, north=none, q=none, u=none, row=none)
    units = []
    for number in numbers:
        angle = float(np.radians((position_angle_deg + DU_STEP_DEG * (number - 1)) % 360))
        units.append(
            DetectorData(
                number=number,
                origin=f"simulated DU{number}",
                events=no_events,
                good_times=gti,
                live_time_s=live_s,
                frame=PixelFrame(plane),
                mjd_range=(float(first), float(last)),
                position_angle_rad=angle,
                exposure_map=ExposureMap(_exposure_image(angle), PixelFrame(plane, (300.0, 300.0))),
                barycentred=barycentred,
            )
        )
    return Observation("simulated", plane, target, target, tuple(units))


@lru_cache(maxsize=3)
def _exposure_image(angle_rad: float) -> Array:
    """The exposure map, 600 pixels square, of a dithered detector at this position angle."""
    pixels = np.meshgrid(np.arange(1, 601), np.arange(1, 601))
    east, north = PixelFrame(SkyPlane(0, 0), (300.0, 300.0)).to_plane(*pixels)
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    x, y = -east * cos + north * sin, east * sin + north * cos
    return exposure_on_detector_axes(x, y, NOMINAL_DITHER_ARCSEC).astype(np.float32)


def _channel_rates(rate: float, spectrum: _Spectrum | None, index: float, number: int) -> Array:
    """Counts per second and square arcsec in each channel; nothing outside 1-12 keV."""
    energies = channel_energy_kev(np.arange(N_CHANNELS)[_DRAWN_CHANNELS])
    if isinstance(spectrum, Mapping) and number not in spectrum:
        raise IXPEError(
            f"A background's spectra lack DU{number}. Give each DU one, or all the same."
        )
    function = spectrum[number] if isinstance(spectrum, Mapping) else spectrum
    rates = np.zeros(N_CHANNELS)
    rates[_DRAWN_CHANNELS] = energies**-index if function is None else function(energies)
    if not (rate >= 0 and (rates >= 0).all() and 0 < rates[_RATE_CHANNELS].sum() < np.inf):
        raise IXPEError("A background's rate and spectrum must be finite and not negative.")
    return rates * rate / 3600 / rates[_RATE_CHANNELS].sum()


def _character_sampler(
    misclassification: float | None, rng: np.random.Generator
) -> CharacterSampler | None:
    """Beta(a, a + 1) and Beta(a + 1, a) have the ratio pi / (1 - pi) that Eq. 9 assumes."""
    if misclassification is None:
        return None
    if not 0.001 <= misclassification <= 0.49:
        raise IXPEError(f"misclassification must lie in 0.001-0.49; got {misclassification}.")
    a = brentq(lambda a: betainc(a + 1, a, 0.5) - misclassification, 1e-4, 1e4)
    return lambda n, is_particle: rng.beta(a + is_particle, a + (not is_particle), n)
