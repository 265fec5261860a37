"""q and u in all cells at once, by Newton steps on the likelihood of the events' angles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from astromodels import Parameter
from scipy import linalg, sparse

from threeml_ixpe.analyses.maps.deconvolution import Imager, band_rows
from threeml_ixpe.analyses.maps.intensity import Intensity
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.newton.climbing import climb
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.instrument.calibration import Prior
from threeml_ixpe.likelihood.derivatives.scores import stokes_shares
from threeml_ixpe.likelihood.derivatives.stencil import Stencil
from threeml_ixpe.likelihood.imaging import basis_images, densities_at_events
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.sky_grid import pixel_of_events
from threeml_ixpe.private_api import internal_value
from threeml_ixpe.typing import Array

#: Events are counted in blocks of this many pixels a side, within which cells mix alike.
BLOCK_PIXELS = 2
_SMALL_STOKES = 0.01
# The relative error of a leakage that is not fitted.
_EXACT = 1e-7

#: The scatter of q and u that is assumed in a cell which the data do not measure.
PRIOR_SIGMA = 0.3
#: A cell whose errors are larger than this has an MDP99 above 100%.
LARGEST_ERROR = 1 / 3.035


@dataclass(frozen=True, eq=False)
class EventGroup:
    """Events of one DU in one energy band.

    With p the q and u of the sky's light where it landed, and d the leakage's relative excess, an
    event's angle has the likelihood (1 + signal . p + leaked d) / (1 + leakage . p), over that for
    no polarization. That is conditional on its place, time, energy, track weight and particle
    character.

    Attributes
    ----------
    signal : ndarray, shape (2, events)
        Its own q and u, times its modulation factor and its chance of being the sky's.
    leakage : ndarray, shape (2, events)
        The mean of `signal` that an unpolarized sky gives at its place.
    leaked : ndarray
        The share of its rate that is due to leakage.
    chance : ndarray
        Of being the sky's.
    block : ndarray
        An index into `blocks`, which numbers the blocks of pixels that hold events.
    """

    detector: int
    band: int
    signal: Array
    leakage: Array
    leaked: Array
    chance: Array
    block: Array
    blocks: Array


def block_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """The rows and columns of the blocks on a grid of this shape."""
    return -(-shape[0] // BLOCK_PIXELS), -(-shape[1] // BLOCK_PIXELS)


def event_groups(likelihood: Likelihood, imager: Imager, intensity: Intensity) -> list[EventGroup]:
    """`likelihood` is the one-spectrum fit, which gives the backgrounds and the modulation."""
    dataset, components = likelihood.dataset, likelihood.sky
    events, grid, shape = dataset.selected.events, dataset.grid, dataset.selected.shape
    unpolarized = likelihood.rates_of(components, "I")
    background = np.maximum(likelihood.rates_of(likelihood.backgrounds), 0)
    along_q, along_u = stokes_shares(likelihood, components, unpolarized)
    modulation = (along_q * events.q + along_u * events.u) / (events.q**2 + events.u**2 + 1e-12)
    spectra = np.maximum(components[0].expected().reshape(shape), 1e-300)
    deposits, groups = imager.deposits(intensity.east, intensity.north), []
    for number, band in enumerate(intensity.bands):
        images = imager.spline_images(deposits @ intensity.fluxes[number], band)
        for index, image in enumerate(images):
            rows, basis = band_rows(dataset, index, band), basis_images(image)
            q, u, flat = events.q[rows], events.u[rows], background[rows]
            zero, small = np.zeros_like(q), np.full_like(q, _SMALL_STOKES)
            own, mean, with_q, with_u = (
                densities_at_events(dataset, index, rows, basis, angles, np.empty(len(q)))
                for angles in ((q, u), (zero, zero), (small, zero), (zero, small))
            )
            # The band's image has its own shape, so its counts are fitted anew.
            spectrum, counts = spectra[index, band], spectra[index, band].sum()
            per_count = np.repeat(spectrum / counts, dataset.selected.counts[index, band])
            per_count /= np.vdot(grid.weights[index], basis[..., 0])
            for _ in range(5):
                counts = np.sum(own / (own + flat / (counts * per_count))) + 1e-9
            flat = flat / (counts * per_count)
            signal = np.array([q, u]) * (modulation[rows] * own / (own + flat))
            leakage = np.array([with_q - mean, with_u - mean]) / (2 * _SMALL_STOKES)
            leakage *= modulation[rows] / (mean + flat)
            pixels = pixel_of_events(
                events.east[rows], events.north[rows], grid.origin, grid.shape[1]
            )
            down, across = np.array(np.divmod(pixels, grid.shape[1])) // BLOCK_PIXELS
            blocks, block = np.unique(
                down * block_shape(grid.shape)[1] + across, return_inverse=True
            )
            columns = signal, leakage, (own - mean) / (own + flat), mean / (mean + flat)
            sizes = (column.astype(np.float32) for column in columns)
            groups.append(EventGroup(index, number, *sizes, block.astype(np.int32), blocks))  # type: ignore[call-arg]
    return groups


@dataclass(frozen=True, eq=False)
class Mixing:
    """For each group of events, each cell's share of the sky's light in each of its blocks."""

    groups: Sequence[EventGroup]
    shares: Sequence[Array]

    def __len__(self) -> int:
        return len(self.shares[0])

    def merged(self, labels: Array) -> "Mixing":
        """With the cells of each label joined."""
        joining = joining_matrix(labels).astype(np.float32)
        return replace(self, shares=[joining @ matrix for matrix in self.shares])

    def summed(self, values: Iterable[Array]) -> Array:
        """For each cell, the sum of each group's events' values times its share at each."""
        each = zip(self.groups, self.shares, values, strict=True)
        return np.sum([shares @ _by_block(group, own) for group, shares, own in each], 0, float)

    def products(self, values: Iterable[Array]) -> Array:
        """For each pair of cells, the sum of the events' values times both shares at each."""
        total = np.zeros((len(self), len(self)))
        for group, shares, own in zip(self.groups, self.shares, values, strict=True):
            total += (shares * _by_block(group, own)) @ shares.T
        return total

    def counts(self) -> Array:
        """The events that each cell's light accounts for."""
        return self.summed(group.chance for group in self.groups)

    def information(self) -> Array:
        """On q, or on u, for weak polarization."""
        return self.products(np.mean((g.signal - g.leakage) ** 2, axis=0) for g in self.groups)


def joining_matrix(labels: Array) -> sparse.csr_array:
    """Sums the rows that have the same label."""
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))


def _by_block(group: EventGroup, values: Array) -> Array:
    return np.bincount(group.block, values, len(group.blocks)).astype(np.float32)


def cell_shares(
    imager: Imager,
    intensity: Intensity,
    groups: Sequence[EventGroup],
    cells: Array,
    n_cells: int,
    on_step: Callable[[], object],
) -> list[Array]:
    """`Mixing.shares` for these groups. `cells` numbers the cell of each point, from 0."""
    order = np.argsort(cells, kind="stable")
    deposits = imager.deposits(intensity.east[order], intensity.north[order])
    starts = np.searchsorted(cells[order], np.arange(n_cells + 1))
    transfers = [imager.transfers(band).astype(np.complex64) for band in intensity.bands]
    shape, fluxes = imager.dataset.grid.shape, intensity.fluxes[:, order]
    rows, columns = block_shape(shape)
    padded = np.zeros((len(transfers[0]), rows * BLOCK_PIXELS, columns * BLOCK_PIXELS), np.float32)
    shares = [np.empty((n_cells, len(group.blocks)), np.float32) for group in groups]
    for cell in range(n_cells):
        on_step()
        own = slice(starts[cell], starts[cell + 1])
        skies = (deposits[:, own] @ fluxes[:, own].T).T.astype(np.float32)
        for band, sky in enumerate(skies):
            padded[:, : shape[0], : shape[1]] = imager.images(sky, transfers[band])
            blocks = sum(
                padded[:, i::BLOCK_PIXELS, j::BLOCK_PIXELS]
                for i, j in np.ndindex(BLOCK_PIXELS, BLOCK_PIXELS)
            )
            for group, out in zip(groups, shares, strict=True):
                if group.band == band:
                    out[cell] = np.take(blocks[group.detector], group.blocks)  # type: ignore[index]
    for by_cell in shares:
        by_cell /= np.maximum(by_cell.sum(axis=0), 1e-30)
        # Products of tiny shares would be denormal numbers, on which BLAS crawls.
        by_cell *= by_cell > 1e-9
    return shares


def inverse(matrix: Array) -> Array:
    """Of a positive matrix."""
    return np.asarray(linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix))))


def errors_with_prior(information: Array) -> Array:
    """Each cell's error on q, with the prior holding the others but not itself."""
    variances = np.diag(inverse(information + np.eye(len(information)) / PRIOR_SIGMA**2))
    return np.maximum(1 / variances - PRIOR_SIGMA**-2, 1e-12) ** -0.5


def _prior_precision(information: Array, is_measured: Array, is_diffuse: Array) -> Array:
    """Holds the q, or u, of each unmeasured cell near that of the measured light which it overlaps.

    The deconvolution spills a few percent of a bright cell's light into its dark neighbours.
    Holding them near zero would raise the bright cell's degree by as much.
    """
    overlaps = information / np.maximum(information.sum(axis=1, keepdims=True), 1e-300)
    departures = np.eye(len(overlaps)) - overlaps * np.outer(is_diffuse, is_measured & is_diffuse)
    return np.asarray(departures[~is_measured].T @ departures[~is_measured]) / PRIOR_SIGMA**2


def measured_and_prior(information: Array, is_diffuse: Array) -> tuple[Array, Array]:
    """Which cells have an MDP99 below 100%, and the precision of the prior on the rest."""
    is_measured = errors_with_prior(information) < LARGEST_ERROR
    while True:
        precision = _prior_precision(information, is_measured, is_diffuse)
        # Two cells that each look measured while the other has the prior may not be both.
        variances = np.diag(inverse(information + precision + 1e-3 * np.eye(len(precision))))
        excess = is_measured * variances / LARGEST_ERROR**2
        if excess.max() <= 1:
            return is_measured, precision
        is_measured = is_measured & (excess < max(0.8 * excess.max(), 1))


class _AnglesPart:
    """ln L of all cells' q, then u, and then the leakage's excess, with a Gaussian prior."""

    def __init__(self, mixing: Mixing, precision: Array, leakage_sigma: float) -> None:
        self._mixing = mixing
        self._precision = linalg.block_diag(precision, precision, leakage_sigma**-2)
        self.parameters = [Parameter("stokes", 0.0) for _ in self._precision]

    def _values(self) -> Array:
        return np.array(list(map(internal_value, self.parameters)), float)

    def _factors(self) -> Iterator[tuple[EventGroup, Array, Array]]:
        """Each group with the numerators and denominators of its events' likelihoods."""
        stokes, excess = self._values()[:-1].reshape(2, -1).astype(np.float32), self._values()[-1]
        for group, shares in zip(self._mixing.groups, self._mixing.shares, strict=True):
            local = np.take((stokes @ shares).astype(float), group.block, axis=1)
            above, below = (
                1 + np.sum(own * local, axis=0) for own in (group.signal, group.leakage)
            )
            yield group, above + excess * group.leaked, below

    def log_like(self) -> float:
        events = sum(np.log(above / below).sum() for _, above, below in self._factors())
        return float(events - self._values() @ self._precision @ self._values() / 2)

    def expand(self, stencil: Stencil) -> "_AnglesPart":
        """The derivatives are in closed form, so the stencil is not needed."""
        mixing, scores = self._mixing, []
        for group, above, below in self._factors():
            scores.append((*(group.signal / above - group.leakage / below), group.leaked / above))
        sums = [mixing.summed(score[axis] for score in scores) for axis in range(2)]
        leaked = sum(score[2].sum() for score in scores)
        self.gradient = np.r_[*sums, leaked] - self._precision @ self._values()
        qq, qu, uu = (
            mixing.products(score[i] * score[j] for score in scores)
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        qd, ud = (mixing.summed(s[axis] * s[2] for s in scores)[:, None] for axis in range(2))
        dd = np.array([[sum(score[2] @ score[2] for score in scores)]])
        self.information = np.block([[qq, qu, qd], [qu, uu, ud], [qd.T, ud.T, dd]])
        self.information += self._precision
        return self

    def hessian(self, stencil: Stencil) -> Array:
        """The rates are linear in the parameters, so the information is the Hessian."""
        return self.information


def fit_stokes(
    mixing: Mixing, precision: Array, leakage: Prior | None, on_step: Callable[[], object]
) -> tuple[Array, Array, tuple[float, float] | None]:
    """All cells' q and u, shape (2, cells), and their covariance, with all q first.

    With a prior on the leakage's amplitude, its value and error follow.
    """
    part = _AnglesPart(mixing, precision, leakage.sigma / leakage.mean if leakage else _EXACT)
    climbed = climb(Objective(part.parameters, [part], on_step), 0.01, is_rough=True)
    if not climbed.has_converged:
        raise IXPEError("The map's fit found no maximum. Use larger cells.")
    covariance, fitted = inverse(part.information), None
    if leakage is not None:
        fitted = leakage.mean * (1 + climbed.values[-1]), leakage.mean * covariance[-1, -1] ** 0.5
    return climbed.values[:-1].reshape(2, -1), covariance[:-1, :-1], fitted
