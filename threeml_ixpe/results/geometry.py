"""`fit_rotating_vector`: a pulsar's geometry from its bins of phase, as pulsar papers fit it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.stats import qmc

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.model.functions.varying_polarization import rotating_vector_angle
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.results.binned import BinnedPolarization
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.axes import AxesLike
from threeml_ixpe.results.plots.bin_plots import drawn_bins, plot_polarization_bins
from threeml_ixpe.results.polarimetry import intervals
from threeml_ixpe.results.polarimetry.inference import from_gaussian
from threeml_ixpe.results.polarimetry.result import PLAIN, FittedParameter, PrintedTable
from threeml_ixpe.typing import Array

# Each parameter's unit, the range in which it is reported, and whether that range is its period.
_PARAMETERS = {
    "inclination": ("deg", 0.0, 180.0, False),
    "obliquity": ("deg", 0.0, 90.0, False),
    "spin_angle": ("deg", -90.0, 90.0, True),
    "phase0": ("", 0.0, 1.0, True),
    "unpulsed_q": ("", -1.0, 1.0, False),
    "unpulsed_u": ("", -1.0, 1.0, False),
}
_LOW, _HIGH, _WRAPS = (np.array([own[n] for own in _PARAMETERS.values()]) for n in (1, 2, 3))
_NODES, _TRIED, _REFINED, _PROFILE_POINTS = 7, 1 << 15, 24, 12


class _Bins:
    """Chi-square of the bins' q and u, in which each bin's pulsed degree is solved for."""

    def __init__(self, bins: Array, stokes: Array, covariances: Array, fluxes: Array) -> None:
        self.phases = bins[:, :1] + np.diff(bins) * (np.arange(_NODES) + 0.5) / _NODES
        self._white = np.linalg.inv(np.linalg.cholesky(covariances))
        self.data = np.einsum("bij,bj->bi", self._white, stokes)
        # A steady polarized flux is a larger share of a fainter bin.
        self.shares = np.average(fluxes, weights=np.diff(bins)[:, 0]) / fluxes
        self._steady = self._white * self.shares[:, None, None]

    def _directions(self, values: Array) -> Array:
        """What a degree of 1 gives in each bin, in its errors; shape (sets, bins, 2)."""
        twice = np.radians(2 * rotating_vector_angle(self.phases, *values.T[:4, :, None, None]))
        means = np.stack([np.cos(twice).mean(axis=-1), np.sin(twice).mean(axis=-1)], axis=-1)
        return np.einsum("bij,sbj->sbi", self._white, means)

    def solved(self, values: Array) -> tuple[Array, Array]:
        """The residuals and the degrees, for each row of parameters."""
        along, rest = self._directions(values), self.data
        if values.shape[1] > 4:
            rest = rest - np.einsum("bij,sj->sbi", self._steady, values[:, 4:])
        degrees = np.clip((along * rest).sum(-1) / ((along**2).sum(-1) + 1e-300), 0, 1)
        return (rest - degrees[..., None] * along).reshape(len(values), -1), degrees

    def chi2(self, values: Array) -> Array:
        return np.sum(self.solved(values)[0] ** 2, axis=1)

    def starts(self, size: int) -> Array:
        """Many geometries, each with the unpulsed part that best explains what lies across it."""
        values = qmc.scale(qmc.Sobol(4, seed=0).random(_TRIED), _LOW[:4], _HIGH[:4])
        if size == 4:
            return values
        across = self._directions(values)[..., ::-1] * [1, -1]
        across /= np.linalg.norm(across, axis=-1, keepdims=True) + 1e-300
        design, seen = np.einsum("sbi,bij->sbj", across, self._steady), (across * self.data).sum(-1)
        steady = np.einsum("sjb,sb->sj", np.linalg.pinv(design, 1e-6), seen)
        return np.c_[values, np.clip(steady, -1, 1)]

    def refined(self, start: Array, held: int | None = None) -> tuple[float, Array]:
        """The nearest minimum, with one parameter held if it is named."""
        size = len(start)
        moves, span = np.arange(size) != held, (_HIGH - _LOW)[:size]
        low, high = (
            np.where(_WRAPS, sign * np.inf, end)[:size] for sign, end in ((-1, _LOW), (1, _HIGH))
        )
        steps = np.diag(1e-7 * span)[moves]

        def whole(free: Array) -> Array:
            values = start.copy()
            values[moves] = free
            return values[None]

        def slopes(free: Array) -> Array:
            found = self.solved(np.r_[whole(free), whole(free) + steps])[0]
            return (found[1:] - found[0]).T / steps.sum(axis=1)

        fit = optimize.least_squares(
            lambda free: self.solved(whole(free))[0][0],
            np.clip(start, low, high)[moves],
            slopes,
            (low[moves], high[moves]),
            x_scale=span[moves],
            ftol=1e-5,
            max_nfev=60,
        )
        return 2 * fit.cost, whole(fit.x)[0]

    def profile_end(self, best: Array, index: int, side: int, limit: float) -> float:
        """Where chi-square, with all else fitted, reaches `limit`; or the end of the range."""
        span = _HIGH[index] - _LOW[index]
        end = best[index] + side * span / 2 if _WRAPS[index] else (_LOW, _HIGH)[side > 0][index]
        inside, outside = best, None
        for share in np.geomspace(1e-3, 1, _PROFILE_POINTS):
            value = best[index] + share * (end - best[index])
            chi2, found = self.refined(
                np.where(np.arange(len(best)) == index, value, inside), index
            )
            if chi2 > limit:
                outside = value
                break
            inside = found
        for _ in range(0 if outside is None else 5):
            value = (inside[index] + outside) / 2
            chi2, found = self.refined(
                np.where(np.arange(len(best)) == index, value, inside), index
            )
            inside, outside = (inside, value) if chi2 > limit else (found, outside)
        return float(end if outside is None else (inside[index] + outside) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class RotatingVectorFit(PrintedTable):
    """What `fit_rotating_vector` found. It prints as a table.

    Attributes
    ----------
    parameters : mapping
        "inclination", "obliquity", "spin_angle" and "phase0" as in `rotating_vector`, and any
        "unpulsed_q" and "unpulsed_u", which are shares of the mean flux. Each has a `value`, a
        profile `interval`, and half its length at 1 sigma as `error`.
    degrees : ndarray
        In each bin, the polarized flux that follows the vector, over the bin's whole flux.
    chi2, dof, p_value : float, int, float
        Of the fit. For weak bins `dof` is too small, since degrees end on zero.
    notes : tuple of str

    Examples
    --------
    >>> fit_rotating_vector(polarization_in_bins(jl, phase=12)).parameters  # doctest: +SKIP
    """

    parameters: Mapping[str, FittedParameter]
    degrees: Array
    chi2: float
    dof: int
    p_value: float
    notes: tuple[str, ...]
    _binned: BinnedPolarization

    def _cells(self) -> list[tuple[str, str]]:
        rows = (
            (
                f"{name} ({own.unit})" if own.unit else name,
                PLAIN.with_interval(own.value, own.interval),
            )
            for name, own in self.parameters.items()
        )
        return [("", "rotating vector"), *rows]

    def _footnotes(self) -> list[str]:
        return [
            f"Intervals are {100 * self._binned.level:.4g}% profile intervals. The degree is free "
            f"in each bin. chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom, p = "
            f"{self.p_value:.2g}. Add 90 to spin_angle for the orthogonal mode.",
            *self.notes,
        ]

    def to_table(self) -> Table:
        """The parameters as a table.

        Returns
        -------
        astropy.table.Table
            With `parameter`, `value`, `low`, `high` and `unit`.

        Examples
        --------
        >>> fit_rotating_vector(binned).to_table().write("geometry.ecsv")  # doctest: +SKIP
        """
        rows = [(name, own.value, *own.interval, own.unit) for name, own in self.parameters.items()]
        return Table(rows=rows, names=("parameter", "value", "low", "high", "unit"))

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Draw flux, degree and angle against phase, with the vector's angle as a line.

        With an unpulsed part, the bins are drawn both whole and without it.

        Parameters
        ----------
        ax : Axes, or two or three of them, optional
            As for `plot_polarization_bins`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit_rotating_vector(binned).plot().savefig("geometry.png")  # doctest: +SKIP
        """
        figure = plot_polarization_bins(self._binned, model=False, ax=ax)
        given = figure.axes if isinstance(ax, Axes | None) else axes.given_or_new(ax, (0, 0))
        panel = [own for own in given if own.get_ylabel() == "Angle (deg)"][-1]
        phases, values = np.linspace(0, 2, 1001), [own.value for own in self.parameters.values()]
        angles = intervals.wrapped_angle(rotating_vector_angle(phases, *values[:4]))
        angles[1:][np.abs(np.diff(angles)) > 90] = np.nan
        panel.plot(phases, angles, color=axes.colour(len(self._binned) - 1), lw=1, zorder=1)
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, np.nanmin(angles) - 5), max(high, np.nanmax(angles) + 5))
        return figure


def _minima(model: _Bins, size: int) -> list[tuple[float, Array]]:
    """From the best starts that lie apart, the lowest first."""
    starts, chosen = model.starts(size), list[Array]()
    for start in starts[np.argsort(model.chi2(starts))[:2000]]:
        if len(chosen) < _REFINED and all(_apart(start, other).max() > 0.12 for other in chosen):
            chosen.append(start)
    return sorted(map(model.refined, chosen), key=lambda found: found[0])


def _in_range(values: Array) -> Array:
    low, high, wraps = (own[: len(values)] for own in (_LOW, _HIGH, _WRAPS))
    return np.where(wraps, (values - low) % (high - low) + low, values)


def _offsets(values: Array, origin: Array) -> Array:
    span, wraps = (_HIGH - _LOW)[: len(values)], _WRAPS[: len(values)]
    return np.where(wraps, (values - origin + span / 2) % span - span / 2, values - origin)


def _apart(first: Array, second: Array) -> Array:
    return np.abs(_offsets(first, second)) / (_HIGH - _LOW)[: len(first)]


@with_checked_switches
def fit_rotating_vector(
    binned: BinnedPolarization, name: str | None = None, *, unpulsed: bool = False
) -> RotatingVectorFit:
    """Fit the rotating vector model to bins of phase, with a degree that is free in each.

    It needs no start values. The fit is to the bins' q and u with their covariances, and allows
    for the turning of the angle within a bin. For a constant degree, use `rotating_vector`.

    Parameters
    ----------
    binned : BinnedPolarization
        From ``polarization_in_bins(jl, phase=...)``. Its `level` is that of the intervals.
    name : str, optional
        The source or component, if there are several.
    unpulsed : bool
        Add a component whose polarized flux is the same at all phases.

    Returns
    -------
    RotatingVectorFit

    Examples
    --------
    >>> print(fit_rotating_vector(polarization_in_bins(jl, phase=12)))  # doctest: +SKIP
    """
    if not isinstance(binned, BinnedPolarization) or binned.variable != "phase" or binned.intervals:
        raise IXPEError(
            "fit_rotating_vector takes plain bins from polarization_in_bins(jl, phase=...)."
        )
    if not binned.constancy(name).dof:
        raise IXPEError("The bins overlap, or have no errors, so they cannot be fitted together.")
    results, size = binned[name or next(iter(binned))], 6 if unpulsed else 4
    used = [index for index, own in enumerate(results) if own.q_error > 0]
    fluxes = np.array([results[index].flux if unpulsed else 1.0 for index in used])
    if len(used) <= size or not (fluxes > 0).all():
        raise IXPEError(
            f"This fit needs more than {size} bins with errors{' and fluxes' * unpulsed}. Give "
            f"more bins of phase{', and a free normalization' * unpulsed}."
        )
    stokes = np.array([(results[index].q, results[index].u) for index in used])
    covariances = np.array([results[index].covariance for index in used])
    model = _Bins(drawn_bins(binned)[0][used], stokes, covariances, fluxes)
    (chi2, best), *others = _minima(model, size)
    best, sigmas = _in_range(best), intervals.sigmas_of_level(binned.level)
    is_polarized = (
        stats.chi2.sf(np.sum(model.data**2), model.data.size) < 1 - intervals.DETECTION_LEVEL
    )
    ends = np.full((size, 2), np.nan)
    for index in range(size * int(is_polarized)):
        ends[index] = [model.profile_end(best, index, side, chi2 + sigmas**2) for side in (-1, 1)]
    parameters = {
        key: FittedParameter(
            float(value), (high - low) / 2 / sigmas, (low, high), _PARAMETERS[key][0]
        )
        for key, value, (low, high) in zip(_PARAMETERS, best, ends.tolist(), strict=False)
    }
    notes, dof = [], len(used) - size
    if not is_polarized:
        notes.append("These bins show no polarization at 99%, so this geometry is a fit to noise.")
    for own, values in others if is_polarized else ():
        reach = (ends - best[:, None]) * max(1.5 * np.sqrt(own - chi2), 1) / sigmas
        moves = _offsets(values, best)
        if (
            own < chi2 + 2 * RIVAL_WINDOW
            and ((moves < reach[:, 0] - 1e-3) | (moves > reach[:, 1] + 1e-3)).any()
        ):
            place = ", ".join(
                f"{k} = {v:.3g}" for k, v in zip(_PARAMETERS, _in_range(values), strict=False)
            )
            notes.append(f"Another geometry has a chi2 only {own - chi2:.1f} higher: {place}.")
            break
    for note in notes:
        warn(note)
    shown = {results[0].name: results}
    if unpulsed:
        rest = list(results)
        for index, (q, u) in zip(used, stokes - np.outer(model.shares, best[4:]), strict=True):
            rest[index] = from_gaussian(
                "pulsed part", q, u, results[index].covariance, binned.level
            )
        shown["pulsed part"] = tuple(rest)
    degrees = np.full(len(results), np.nan)
    degrees[used] = model.solved(best[None])[1][0]
    p_value, drawn = float(stats.chi2.sf(chi2, dof)), replace(binned, _results=shown, freed=())
    return RotatingVectorFit(parameters, degrees, float(chi2), dof, p_value, tuple(notes), drawn)
