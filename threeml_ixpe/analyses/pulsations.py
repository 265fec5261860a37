"""`find_ephemeris`: a pulsar's spin, from events weighted by their chance of being its own."""

import os
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Any

import numpy as np
from astromodels import Log_parabola, Model, PointSource
from astropy import units
from matplotlib.figure import Figure
from scipy import optimize, stats

from threeml_ixpe.data.barycentring import barycentred_times, check_orbit_known
from threeml_ixpe.data.par_files import FurtherTerms, ParFile
from threeml_ixpe.data.periodicity import Grid, Peak
from threeml_ixpe.data.phases import Ephemeris, epoch_of, position_at, spin_terms
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.fitting.best_fit import fit_without_results
from threeml_ixpe.fitting.components import matching_names
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.io.event_files.reading import DataLike, read_observation
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.plugin.access import likelihood_of, plugins_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.progress import progress
from threeml_ixpe.quantities import as_radec
from threeml_ixpe.results.comparison import as_plugin
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.axes import AxesLike
from threeml_ixpe.results.polarimetry.intervals import sigmas_of_log_chance
from threeml_ixpe.results.polarimetry.result import PrintedTable
from threeml_ixpe.typing import Array, PathLike, PositionLike

_FALSE_ALARM = 1e-3
# The default reach in Hz/s: that of accreting pulsars, up to that of one like the Crab.
_LEAST_REACH, _LARGEST_REACH, _REACH_PER_HZ = 1e-10, 5e-10, 1.5e-11
_MOST_TRIALS, _MOST_HARMONICS, _LEAST_EVENTS, _LEAST_CYCLES = 1e10, 10, 50, 10
# Another peak within this of the best one's score may be the true one.
_RIVAL_SCORE = 4.0
# Slower changes may be the dither's, whose shortest period is 101 s, or its harmonics.
_DITHER_HZ = 0.025
# A fundamental with less Z^2 than this is noise.
_NO_POWER = 12.0
_PROFILE_BINS = 32
# A drift of the phases by less leaves a broad pulse as it is.
_HARMLESS_CYCLES = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PulseSearch(PrintedTable):
    """What `find_ephemeris` found. It prints as a table.

    Attributes
    ----------
    frequency, frequency_error, derivative, derivative_error : float
        In Hz and Hz/s, at the ephemeris' epoch.
    powers : tuple of float
        The weighted Z^2 of one harmonic, of two, and so on up to the best number.
    noise : float
        The power at neighbouring frequencies over Poisson noise; above 1 if the source flickers.
    significance : float
        In Gaussian sigmas, with that noise and all trials counted.

    Examples
    --------
    >>> print(find_ephemeris(data, (0.2, 0.22)).search)  # doctest: +SKIP
    """

    frequency: float
    frequency_error: float
    derivative: float
    derivative_error: float
    powers: tuple[float, ...]
    noise: float
    significance: float
    _curve: Array
    _peak_hz: float
    _profile: Array

    def _cells(self) -> list[tuple[str, str]]:
        digits = int(np.clip(2 + np.log10(self.frequency / self.frequency_error), 3, 15)) + 1
        return [
            ("", "pulse"),
            ("frequency (Hz)", f"{self.frequency:.{digits}g} +- {self.frequency_error:.2g}"),
            ("derivative (Hz/s)", f"{self.derivative:.4g} +- {self.derivative_error:.2g}"),
            *((f"weighted Z_{n}^2", f"{power:.1f}") for n, power in enumerate(self.powers, 1)),
            ("significance", f"{self.significance:.1f} sigma"),
        ]

    def _footnotes(self) -> list[str]:
        noise = f", and noise of {self.noise:.2f} times Poisson's" if self.noise > 1 else ""
        return [
            f"The significance allows for all trials{noise}. The errors take any orbit as exact."
        ]

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Draw the power against frequency, and the folded pulse.

        Parameters
        ----------
        ax : Axes, or two of them, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> find_ephemeris(data, (0.2, 0.22)).search.plot()  # doctest: +SKIP
        """
        left, right = axes.panels(axes.given_or_new(ax, (9.0, 3.6)), (1, 1), stacked=False)
        left.plot(*self._curve, color=axes.colour(0), lw=0.7)
        left.plot(self._peak_hz, 1.06 * self._curve[1].max(), "kv", ms=5)
        left.set(xlabel="Frequency (Hz)", ylabel="$Z^2$ over the noise, at the best derivative")
        left.set(xlim=self._curve[0, [0, -1]], ylim=(0, 1.12 * self._curve[1].max()))
        left.locator_params(axis="x", nbins=5)
        phases = (np.arange(2 * _PROFILE_BINS) + 0.5) / _PROFILE_BINS
        levels, errors = np.tile(self._profile, 2)
        right.errorbar(phases, levels, errors, drawstyle="steps-mid", color="k", lw=0.8)
        right.set(xlabel="Phase (cycles)", ylabel="Weighted counts over their mean", xlim=(0, 2))
        for panel in (left, right):
            axes.tidy(panel)
        return axes.figure_of(left)


@dataclass(frozen=True, kw_only=True)
class FoundEphemeris(Ephemeris):
    """An `Ephemeris` with the `search` that found it."""

    search: PulseSearch = field(repr=False, compare=False)

    def _errors(self) -> tuple[float, ...]:
        return self.search.frequency_error, self.search.derivative_error


def _as_range(given: object, unit: units.UnitBase, name: str) -> tuple[float, float]:
    try:
        low, high = np.broadcast_to(units.Quantity(given, unit, dtype=float).value, 2).tolist()
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low <= high < np.inf or (unit == units.Hz and not 0 < low < high):
        raise IXPEError(f"{Option(name)} must be a rising (low, high) in {unit}; got {given!r}.")
    return low, high


def _as_start(start: Ephemeris | PathLike | None, frequency_hz: float) -> tuple[Ephemeris, bool]:
    """With whether it has an epoch and a spin. A file may hold an orbit alone."""
    blank = Ephemeris(1.0, epoch=0.0)
    if isinstance(start, Ephemeris | None):
        return start or blank, start is not None
    if not isinstance(start, str | os.PathLike):
        raise IXPEError(f"start must be an Ephemeris or a .par file; got {type(start).__name__}.")
    if "F0" in (file := ParFile(start)) or "P0" in file:
        return Ephemeris.from_par(start), True
    return replace(
        blank,
        further_terms=FurtherTerms(tuple(file.further_names(frequency_hz))),
        orbit=file.orbit(),
        position=file.position(),
        planets=file.planets(),
    ), False


def _warn_of_terms_left_out(start: Ephemeris, times: Array) -> None:
    """The search has a frequency, its derivative and Kepler's orbit, and `start` may have more."""
    further, nodes = start.further_terms, np.linspace(times.min(), times.max(), 4096)
    higher = [f"F{n + 1}" for n in range(1, np.asarray(start.derivatives).size)]
    if not (names := [*higher, *further.names]):
        return
    effect = "may smear the pulse"
    if further.pint_text or not further.names or nodes[-1] < further.valid_until_s < np.inf:
        plain = replace(
            start, derivatives=spin_terms(start)[1:], further_terms=FurtherTerms(), phase=0.0
        )
        drift = np.unwrap(start(nodes) - plain(nodes), period=1)
        cycles = np.ptp(drift - np.polynomial.Polynomial.fit(nodes, drift, 2)(nodes))
        if cycles < _HARMLESS_CYCLES:
            return
        effect = f"smear the pulse by {cycles:.2g} cycles"
    warn(
        f"The search leaves out these terms of {Option('start')}: {', '.join(names)}. They "
        f"{effect} in this observation. Fold with that ephemeris itself, or search shorter parts."
    )


def _fitted_plugin(data: DataLike, place: tuple[float, float] | None) -> IXPELike:
    """A point source with a curved spectrum and its own light curve."""
    observation = read_observation(data)
    plugin = IXPELike("search", observation, center=place, variable_sources="pulsar")
    spectrum = Log_parabola(K=1e-3, piv=3.0, alpha=-1.5, beta=0.1)
    model = Model(PointSource("pulsar", *(place or observation.target_deg), spectrum))
    with without_chatter():
        is_fitted = fit_without_results(model, plugin) is not None
    if not is_fitted:
        raise IXPEError(
            f"No point source could be fitted in {observation.detectors[0].origin}, so the events "
            "cannot be weighted. Check center, or pass your own fitted analysis."
        )
    return plugin


def _weights(plugin: IXPELike, source: str | None) -> tuple[Array, tuple[float, float] | None]:
    """Each event's probability of being the source's, and a point source's position."""
    likelihood = likelihood_of(plugin)
    if (
        "phase" in likelihood.timeline.varying
        or plugin.dataset.selected.cuts.phase_ranges is not None
    ):
        raise IXPEError(
            "This analysis already follows or cuts the phase, so its weights would show a pulse "
            "in any data. Fit a steady model to all phases."
        )
    rates, points = likelihood.event_rates(), likelihood.model.point_sources
    seen = [name for name in points if likelihood.view.sees(name)]
    source = seen[0] if source is None and len(seen) == 1 else source
    if not (names := matching_names(str(source), (own.name for own in likelihood.sky))):
        raise IXPEError(f"Name the pulsar, as source= one of {list(likelihood.model.sources)}.")
    own = np.maximum(sum(rates[name] for name in names), 0)
    place = points[source].position if source in points else None
    weights = np.minimum(own / np.maximum(sum(rates.values()), 1e-300), 1)
    return weights, place and (place.get_ra(), place.get_dec())


def _best_peak(grid: Grid) -> tuple[Peak, list[Peak], Array]:
    """With its rivals, and the curve to draw."""
    with progress("Searching", total=int(np.prod(grid.shape)), unit_scale=True) as bar:
        rough, curve = grid.scan(bar.update)
    likely = (peak for peak in rough if peak.score > 0.7 * rough[0].score - _RIVAL_SCORE)
    best, *others = sorted(map(grid.refined, likely), reverse=True)
    fundamental = abs(grid.moments(best.frequency, best.derivative, 1)[0]) ** 2 / best.noise
    # A plain sinusoid is also the second harmonic of half its frequency.
    if best.harmonics == 2 and fundamental < _NO_POWER and 2 * best.frequency < grid.frequencies[1]:
        best = grid.refined(Peak(*best[:3], 2 * best.frequency, 2 * best.derivative, best.noise))
    ratios = [
        max(own.frequency, best.frequency) / min(own.frequency, best.frequency) for own in others
    ]
    apart = 1 / np.ptp(grid.times) / best.frequency
    rivals = [
        own
        for own, ratio in zip(others, ratios, strict=True)
        if own.score > best.score - _RIVAL_SCORE and abs(ratio - round(ratio)) > ratio * apart
    ]
    return best, rivals, curve


def _say_nothing_found(grid: Grid, best: Peak, log_chance: float) -> None:
    """With the amplitude that would have given a higher peak 99 times in 100."""
    power = optimize.brentq(
        lambda signal: stats.ncx2.cdf(best.power, 2 * best.harmonics, signal) - 0.01, 0, 1e4
    )
    limit = np.sqrt(2 * power * best.noise / (grid.weights @ grid.weights))
    bound = f"below {limit:.1%} of the source's flux" if limit < 1 else "not limited by these data"
    warn(
        "No pulsation is detected at {:g}-{:g} Hz: ".format(*grid.frequencies)
        + f"noise gives a peak as high as the best with a chance of {np.exp(log_chance):.2g}. A "
        f"sinusoid's amplitude is {bound} (99%), if any orbit is right and the derivative lies "
        + "within {:.2g} to {:.2g} Hz/s.".format(*grid.derivatives)
    )


def _warn_of_doubts(grid: Grid, best: Peak, rivals: list[Peak]) -> None:
    if rivals:
        warn(
            f"{rivals[0].frequency:.9g} Hz fits nearly as well as {best.frequency:.9g} Hz, as the "
            "gaps in the data allow. The errors do not cover it."
        )
    errors = np.sqrt(np.diag(grid.covariance(best)))
    found = {"frequency": best.frequency, "derivative": best.derivative}
    ranges = grid.frequencies, grid.derivatives
    for (name, value), (low, high), error in zip(found.items(), ranges, errors, strict=True):
        if not low - 3 * error <= value <= high + 3 * error:
            warn(
                f"The best {name} lies outside its range, so a higher peak may too. Widen "
                f"{Option(name)}, or check the orbit."
            )
    if best.frequency < _DITHER_HZ:
        warn(
            f"A period of {1 / best.frequency:.4g} s may be that of the dither (101, 449 and 907 "
            "s) or of IXPE's orbit, or a harmonic. Look for it in the background too."
        )


def _profile(grid: Grid, best: Peak) -> tuple[float, Array]:
    """The phase of the pulse's top at time zero; and from there, the levels and their errors."""
    moments, phases = (
        grid.moments(best.frequency, best.derivative, best.harmonics),
        np.arange(1000) / 1000,
    )
    template = np.exp(2j * np.pi * np.outer(phases, np.arange(1, best.harmonics + 1))) @ moments
    top = float(phases[template.real.argmax()])
    turns = (best.frequency + best.derivative / 2 * grid.times) * grid.times - top
    bins = (turns % 1 * _PROFILE_BINS).astype(int) % _PROFILE_BINS
    sums, squares = (np.bincount(bins, grid.weights**n, _PROFILE_BINS) for n in (1, 2))
    return top, np.array([sums, np.sqrt(squares)]) / sums.mean()


def _spin_of(
    grid: Grid,
    best: Peak,
    middle_s: float,
    start: Ephemeris | None,
    log_chance: float,
    curve: Array,
) -> FoundEphemeris:
    """At the epoch of `start`, or else at the grid's time zero."""
    top, profile = _profile(grid, best)
    spin = at_middle = Ephemeris(best.frequency, (best.derivative,), epoch=middle_s, phase=-top)
    shift = 0.0 if start is None else float(epoch_of(start) - Fraction(middle_s))
    if start is not None and best.frequency + shift * best.derivative > 0:
        frequency = best.frequency + shift * best.derivative
        spin = Ephemeris(
            frequency, (best.derivative,), epoch=start.epoch, epoch_mjd=start.epoch_mjd
        )
        spin = replace(spin, phase=float((at_middle(middle_s) - spin(middle_s)) % 1))
    turn = np.array([[1, shift * (spin is not at_middle)], [0, 1]])
    errors = np.sqrt(np.diag(turn @ grid.covariance(best) @ turn.T)).tolist()
    powers = np.cumsum(np.abs(grid.moments(best.frequency, best.derivative, best.harmonics)) ** 2)
    values = (
        spin_terms(spin)[0],
        errors[0],
        best.derivative,
        errors[1],
        (*powers.tolist(),),
        best.noise,
    )
    sigmas = float(sigmas_of_log_chance(np.array(log_chance)))
    search = PulseSearch(*values, sigmas, curve, best.frequency, profile)
    return FoundEphemeris(
        **{own.name: getattr(spin, own.name) for own in fields(spin)}, search=search
    )


def find_ephemeris(
    data: DataLike | IXPELike | AnalysisLike,
    frequency: tuple[float, float] | units.Quantity,
    start: Ephemeris | PathLike | None = None,
    *,
    derivative: tuple[float, float] | float | units.Quantity | None = None,
    harmonics: int = 2,
    center: PositionLike | None = None,
    source: str | None = None,
) -> FoundEphemeris | None:
    """Search for a pulsar's spin frequency and its derivative.

    Each event is weighted by its probability of being the pulsar's. Times on the spacecraft's clock
    are barycentred first. A detection needs a false-alarm probability under 0.001.

    Parameters
    ----------
    data : path, Observation, or a fitted IXPELike or analysis
        Given events, a point source is fitted for the weights. For a pulsar in a nebula, pass your
        own fit of a steady model.
    frequency : (float, float)
        The range in Hz, at the middle of the observation.
    start : Ephemeris or path, optional
        Its Keplerian orbit, epoch and position are kept. A .par file may hold an orbit alone.
    derivative : (float, float) or float, optional
        The range in Hz/s, or a value to hold. By default `start`'s, or zero, give or take 1e-10;
        that grows above 7 Hz, to 5e-10.
    harmonics : int
        The most that are summed. Raise it for a narrow pulse.
    center : (ra, dec) in degrees or SkyCoord, optional
        The pulsar's position; by default `start`'s, the fitted source's, or the target.
    source : str, optional
        The pulsar's name in your model, if that has several point sources.

    Returns
    -------
    Ephemeris or None
        With phase 0 at the pulse's top. Its `search` has the errors, the significance and a figure,
        and ``write_par`` saves it. With no detection it is None, and a warning gives the limit.

    Examples
    --------
    >>> spin = find_ephemeris("01006501", (0.2, 0.22), "orbit.par")  # doctest: +SKIP
    """
    frequencies = _as_range(frequency, units.Hz, "frequency")
    first, has_spin = _as_start(start, frequencies[1])
    if not (isinstance(harmonics, int | np.integer) and 1 <= harmonics <= _MOST_HARMONICS):
        raise IXPEError(
            f"{Option('harmonics')} must be from 1 to {_MOST_HARMONICS}; got {harmonics!r}."
        )
    place = first.position if center is None else as_radec(center)
    is_fitted = bool(plugins_of(data))
    plugin = as_plugin(data) if is_fitted else _fitted_plugin(data, place)  # type: ignore[arg-type]
    (weights, fitted_place), selected = _weights(plugin, source), plugin.dataset.selected
    observation, unit = selected.observation, selected.observation.detectors[0]
    if center is None and place is not None:
        place = position_at(first, unit.good_times.mean())
    # Times that are barycentred already stay as they are, and so the ephemeris is for their place.
    place = (
        observation.target_deg
        if unit.barycentred
        else place or fitted_place or observation.target_deg
    )
    times = selected.events.time
    if not (unit.barycentred or unit.from_xpobssim):
        times = barycentred_times(observation, unit, place, first.planets)(times)
    _warn_of_terms_left_out(first, times)
    times = times if first.orbit is None else times - first.orbit.delay(times)
    if weights.sum() < _LEAST_EVENTS:
        warn(f"No pulsation is detected: the source has only {weights.sum():.0f} events.")
        return None
    if np.ptp(times) * frequencies[0] < _LEAST_CYCLES:
        raise IXPEError(
            f"{unit.origin} spans {np.ptp(times):.0f} s, under {_LEAST_CYCLES} cycles. Raise the "
            f"lower end of {Option('frequency')}."
        )
    middle = float(np.round((times.min() + times.max()) / 2))
    if derivative is None:
        expected = spin_terms(first, middle)[1]
        reach = np.clip(_REACH_PER_HZ * frequencies[1], _LEAST_REACH, _LARGEST_REACH)
        derivative = expected - reach, expected + reach
    derivatives = _as_range(derivative, units.Hz / units.s, "derivative")
    grid = Grid(times - middle, weights, frequencies, derivatives, int(harmonics))
    if (n_trials := float(grid.shape[0]) * grid.shape[1]) > _MOST_TRIALS:
        raise IXPEError(
            f"That is {n_trials:.1g} trials, and the limit is {_MOST_TRIALS:.0g}. Narrow "
            f"{Option('frequency')} or {Option('derivative')}."
        )
    best, rivals, curve = _best_peak(grid)
    log_chance = grid.log_false_alarm(best.score)
    is_detected = log_chance < np.log(_FALSE_ALARM)
    if not unit.from_xpobssim:
        check_orbit_known(observation, best.frequency if is_detected else frequencies[1])
    if not is_detected:
        _say_nothing_found(grid, best, log_chance)
        return None
    best = grid.refined(best, may_leave=True)
    _warn_of_doubts(grid, best, rivals)
    spin = _spin_of(grid, best, middle, first if has_spin else None, log_chance, curve)
    kept: dict[str, Any] = {"orbit": first.orbit, "position": place, "planets": first.planets}
    return replace(spin, is_barycentric=not unit.from_xpobssim, **kept)
