"""The events of an aperture and of its background, with the scale between the two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias, cast

import numpy as np
from astropy.units import Quantity
from numpy.polynomial.legendre import legvander
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import ttest_ind

from threeml_ixpe.data.events import Observation
from threeml_ixpe.data.good_times import intersect_intervals, total_length
from threeml_ixpe.data.ranges import as_phase_ranges
from threeml_ixpe.data.selection import Cuts, SelectedEvents, select_events
from threeml_ixpe.data.slices import LiveTimeSlices
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.point_image import LEAST_OFFSET_ARCSEC, point_source_at
from threeml_ixpe.instrument.telescope import Telescope, at_rolls_of
from threeml_ixpe.io.prior_cuts.checks import check_prior_cuts
from threeml_ixpe.io.regions.region import Region
from threeml_ixpe.io.source_region import make_region
from threeml_ixpe.likelihood.imaging import basis_images, convolved, psi_averaged
from threeml_ixpe.likelihood.sky_grid import check_exposure, make_grid
from threeml_ixpe.quantities import as_pair
from threeml_ixpe.typing import AngleLike, Array, PositionLike, Ranges, RegionLike

#: The (inner, outer) radii of an annulus, or any region.
BackgroundLike: TypeAlias = Sequence[AngleLike] | Quantity | Array | RegionLike

_PROBES_ACROSS = 400
_CLEAR_SIGMAS = 5.0

_LEAST_SOURCE_FRACTION = 0.01
_EVENTS_PER_NODE = 500
_DIFFERENT_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Sample:
    """The aperture's events, followed by the background's.

    Attributes
    ----------
    parts : tuple of SelectedEvents
        The aperture, and the background if there is one.
    scales : ndarray, shape (detectors,)
        phi of Eq. 11: the aperture's area and live time over the background's.
    """

    parts: tuple[SelectedEvents, ...]
    telescopes: tuple[Telescope, ...]
    scales: Array

    def column(self, name: str) -> Array | None:
        """One attribute of `Events`, or None if the files lack it."""
        columns = [getattr(part.events, name) for part in self.parts]
        return None if columns[0] is None else np.concatenate(columns, dtype=float)

    def by_event(self, table: Array) -> Array:
        """Each event's entry in a table that broadcasts to (detectors, channels)."""
        values = np.broadcast_to(table, self.parts[0].shape).ravel()
        return np.concatenate([np.repeat(values, part.counts.ravel()) for part in self.parts])

    @property
    def in_aperture(self) -> Array:
        """Which events are the aperture's."""
        sizes = [len(part.events) for part in self.parts]
        return np.arange(sum(sizes)) < sizes[0]

    @property
    def signs(self) -> Array:
        """What each event adds to the net counts: 1, or -phi."""
        return np.where(self.in_aperture, 1.0, -self.by_event(self.scales[:, None]))

    @property
    def source_shares(self) -> Array:
        """For means over the source: `signs`, or just the aperture if little would be left."""
        signs = self.signs
        is_clear = signs.sum() > _CLEAR_SIGMAS * np.sqrt(np.sum(signs**2))
        return signs if is_clear else self.in_aperture.astype(float)


def background_region(
    observation: Observation, background: BackgroundLike, center: PositionLike | None
) -> Region:
    """An annulus from its two radii, or any region."""
    is_numeric = isinstance(background, np.ndarray | Real) or (
        isinstance(background, tuple | list)
        and any(isinstance(entry, Real | Quantity) for entry in background)
    )
    if not is_numeric:
        return make_region(observation, region=cast(RegionLike, background))
    inner, outer = as_pair(
        background, "background must be (inner, outer) radii in arcsec, or a region"
    )
    return make_region(observation, center=center, inner_radius=inner, radius=outer)


def on_and_off_phases(
    phase_ranges: Ranges | None, off_pulse: Ranges | None
) -> tuple[Array | None, Array | None]:
    """On- and off-pulse phases as interval sets. By default all that is not off is on."""
    on, off = as_phase_ranges(phase_ranges), as_phase_ranges(off_pulse)
    if off is None:
        return on, None
    if on is None:
        gaps = np.r_[0.0, off.ravel(), 1.0].reshape(-1, 2)
        on = gaps[gaps[:, 1] > gaps[:, 0]]
    if not len(on) or total_length(intersect_intervals(on, off)) > 0:
        raise IXPEError(
            f"off_pulse {off_pulse} overlaps the source's phases, so events would count twice. "
            "Keep it apart from phase_ranges, and shorter than a cycle."
        )
    return on, off


def check_apart(aperture: Region, background: Region) -> None:
    """Refuse a background region that reaches into the aperture."""
    bounds = np.reshape(aperture.bounds, (2, 2))
    probes = np.meshgrid(*(np.linspace(low, high, _PROBES_ACROSS) for low, high in bounds))
    inside = aperture.contains(*probes)
    if (inside & background.contains(*probes)).sum() > 1e-3 * inside.sum():
        raise IXPEError(
            f"The background ({background.description}) overlaps the aperture "
            f"({aperture.description}), so events would count twice. Keep them apart."
        )


def take_sample(
    observation: Observation,
    slices_by_du: Sequence[LiveTimeSlices],
    telescopes: tuple[Telescope, ...],
    all_cuts: Sequence[Cuts],
    masks: Sequence[Array] | None,
) -> Sample:
    """Select the aperture by the first of `all_cuts`, and the background by the second."""
    parts = tuple(
        select_events(observation, slices_by_du, cuts, masks, allow_empty=index > 0)
        for index, cuts in enumerate(all_cuts)
    )
    sample = Sample(parts, at_rolls_of(parts[0], telescopes), np.zeros(len(telescopes)))
    if len(parts) == 1:
        return sample
    # Only a subtraction depends on exposures, and so on whether the files were already cut.
    phases = None
    if slices_by_du[0].has_phases:
        phases = [cast(Array, detector.events.phase) for detector in observation.detectors]
    exposures = []
    for part in parts:
        cuts = part.cuts
        grid = make_grid(cuts.region, telescopes)
        check_exposure(grid, cuts.region, observation, telescopes)
        check_prior_cuts(
            observation, cuts.region, cuts.channels, phases, cuts.phase_ranges, cuts.time_ranges
        )
        exposures.append(grid.exposed_area_arcsec2 * part.live_times_s)
    if not (exposures[1] > 0).all():
        raise IXPEError(
            f"{observation.detectors[exposures[1].argmin()].origin} has no good time in the "
            f"background's selection ({all_cuts[1]}). Widen it."
        )
    return replace(sample, scales=exposures[0] / exposures[1])


def off_centre_source(
    observation: Observation,
    sample: Sample,
    target_deg: tuple[float, float] | None,
    *,
    is_circle: bool,
) -> tuple[float, float] | None:
    """The point source whose leakage does not cancel in the aperture, if there is one.

    It is that near the aperture's middle, or else `target_deg`: the target, if it is one.
    """
    plane, region = observation.plane, sample.parts[0].cuts.region
    middle = np.reshape(region.bounds, (2, 2)).mean(axis=1)

    def is_central(source: tuple[float, float] | None) -> bool:
        if source is None or not is_circle:
            return False
        return bool(np.hypot(*(middle - plane.to_plane(*source))) < LEAST_OFFSET_ARCSEC)

    if is_central(target_deg):
        return None
    ra, dec = map(float, plane.to_sky(*middle))
    psfs = [telescope.psf for telescope in sample.telescopes]
    source = point_source_at(observation, (ra, dec), psfs) or target_deg
    return None if is_central(source) else source


def leakage_per_event(
    sample: Sample, position_deg: tuple[float, float], polarized_background: bool
) -> Array:
    """The mean q and u that leakage gives the net events of an unpolarized point source.

    The shape is (2, events). This is half the integral of Q_0 (or U_0) over the aperture in Eq. 7,
    divided by that of I_0, which the equation takes to be 1.
    """
    aperture, *others = sample.parts
    position_arcsec = aperture.observation.plane.to_plane(*position_deg)
    # Off-pulse events share the aperture, and whatever light they hold has the same pattern.
    regions = [part.cuts.region for part in others if part.cuts.region is not aperture.cuts.region]
    net = _integrals(sample, aperture.cuts.region, position_arcsec)
    for region in regions:
        wings = sample.scales[:, None, None] * _integrals(sample, region, position_arcsec)
        net -= wings * [1, polarized_background, polarized_background]
    if not (net[..., 0] > 1e-3).all():
        raise IXPEError(
            f"Almost none of the source's light is in the {aperture.cuts.region.description}, "
            "so its leakage is not defined. Give the source's (ra, dec) as position."
        )
    return np.array([sample.by_event(net[..., axis] / net[..., 0]) for axis in (1, 2)])


def _integrals(sample: Sample, region: Region, position_arcsec: tuple[Array, Array]) -> Array:
    """A point source's counts, and sums of q and u, in a region: (detectors, channels, 3)."""
    grid = make_grid(region, sample.telescopes)
    east, north = np.reshape(position_arcsec, (2, 1))
    integrals = []
    for telescope, weights in zip(sample.telescopes, grid.weights, strict=True):
        basis = basis_images(convolved(east, north, np.ones(1), telescope.psf, 0.0, grid))
        coefficients = telescope.series_coefficients(sample.parts[0].cuts.channels)
        integrals.append(psi_averaged(np.tensordot(weights, basis, 2), coefficients))
    return np.array(integrals)


def ratio_of_sums(numerators: Array, denominators: Array) -> tuple[Array, Array]:
    """The ratio of two sums over Poisson events, and its covariance.

    `numerators`, of shape (2, events), are multiples of each event's q and u.
    """
    total = denominators.sum()
    ratio = numerators.sum(axis=1) / total
    influence = (numerators - ratio[:, None] * denominators) / total
    # For any polarization, q^2 and u^2 have the same mean and q u has a mean of zero. Using these
    # means keeps the errors steady when a few events carry most of the weight.
    squares = numerators @ numerators.T / total**2
    return ratio, influence @ influence.T - squares + np.eye(2) * np.trace(squares) / 2


def source_fractions(energies_kev: Array, inside: Array, outside: Array, scale: float) -> Array:
    """The source's share of the aperture's events in each channel.

    `inside` and `outside` are the counts of the aperture and of the background, which `scale`
    brings to the aperture's size. The logarithm of their ratio is fitted by a parabola in ln E:
    weights that followed each channel's own noise would bias the estimate.
    """
    log_energy = np.log(energies_kev)
    position = 2 * (log_energy - log_energy[0]) / (np.ptp(log_energy) or 1) - 1
    terms = legvander(position, min(2, len(position) - 1))
    total = inside + outside
    start = np.log((outside.sum() + 0.5) / (inside.sum() + 0.5))

    def cost(values: Array) -> tuple[float, Array]:
        logit = start + terms @ values
        # The weak pull toward a flat ratio keeps it finite where one of the two has no events.
        loss = total @ np.logaddexp(0, logit) - outside @ logit + values @ values / 2
        slope = (total * expit(logit) - outside) @ terms + values
        return loss / total.sum(), slope / total.sum()

    best = minimize(cost, np.zeros(terms.shape[1]), jac=True).x
    return np.maximum(1 - scale * np.exp(start + terms @ best), _LEAST_SOURCE_FRACTION)


def mean_by_energy(energies_kev: Array, own: Array, tabulated: Array, shares: Array) -> Array:
    """Each event's `tabulated` modulation factor, rescaled to the mean of the source's `own`.

    The scale is measured in groups of neighbouring energy, on the events whose entry in `shares` is
    1. Those with a negative entry are the background, which is subtracted if its mean differs.
    """
    inside, outside = np.flatnonzero(shares > 0), np.flatnonzero(shares < 0)
    ratios, count = own / tabulated, len(inside)
    if (
        len(outside)
        and abs(ttest_ind(ratios[inside], ratios[outside]).statistic) > _DIFFERENT_SIGMAS
    ):
        count = shares.sum() ** 2 / np.sum(shares**2)
    else:
        outside = outside[:0]
    order = inside[np.argsort(energies_kev[inside], kind="stable")]
    groups = np.array_split(order, int(np.clip(count // _EVENTS_PER_NODE, 1, 30)))
    # A channel that two groups share gives each its part of the background.
    channel = np.unique(energies_kev, return_inverse=True)[1]
    below = np.r_[0, np.cumsum(np.bincount(channel[inside], minlength=channel.max() + 1))]
    ends = np.cumsum([len(group) for group in groups])

    def net(values: Array) -> Array:
        taken = np.bincount(channel[outside], (shares * values)[outside], len(below) - 1)
        subtracted = np.diff(np.interp(ends, below, np.r_[0, np.cumsum(taken)]), prepend=0)
        return np.array([values[group].sum(dtype=float) for group in groups]) + subtracted

    nodes = np.array([energies_kev[group].mean() for group in groups])
    sums, expected = net(own), net(tabulated)
    is_known = (sums > 0) & (expected > 0)
    return tabulated * np.interp(energies_kev, nodes[is_known], sums[is_known] / expected[is_known])
