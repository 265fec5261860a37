"""Score tests for a polarization that changes with time, phase or place as the model's does not."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import fft, sparse, stats

from threeml_ixpe.data.good_times import SECONDS_PER_DAY
from threeml_ixpe.likelihood.derivatives.scores import (
    changes_with_stokes,
    stokes_scores,
    stokes_shares,
)
from threeml_ixpe.results.comparison import Comparison
from threeml_ixpe.results.residuals import ResidualTest
from threeml_ixpe.typing import Array

_BIN_COUNTS = (4, 16, 64)
_SQUARES_ARCSEC, _RINGS_ARCSEC = (40.0, 100.0), (30.0, 70.0, 150.0)
# A rotation of up to this many half-turns over the axis is looked for, on a finer grid of rates.
_MOST_HALF_TURNS, _CELLS, _OVERSAMPLING = 128, 1024, 3
# Below this many events that count, a bin's score is too far from Gaussian.
_LEAST_EVENTS = 20
# A pattern of which the model's own parameters can take up all but this share is not tested.
_LEAST_LEFT = 0.05
NO_TEST = ResidualTest(0.0, 0.0, np.nan, 0.0, "")


class VariationTests:
    """For the sources' light as a whole.

    Parameters
    ----------
    by_event : ndarray, shape (parameters, sampled events)
        The derivatives of ln(rate) at every `stride`-th event, by the whitened parameters.
    score : ndarray, shape (parameters,)
        Those of ln L.

    Attributes
    ----------
    scores : ndarray, shape (2, events)
        Each event's derivatives of ln L by q and u.
    """

    def __init__(self, comparison: Comparison, by_event: Array, score: Array, stride: int) -> None:
        self._comparison, likelihood = comparison, comparison.likelihood
        self._by_event, self._score, self._stride = by_event, score, stride
        self.scores = stokes_scores(likelihood, likelihood.sky, from_zero=False)
        self._weights = (self.scores.astype(float) ** 2).mean(axis=0)

    def against(self, axis: str) -> ResidualTest:
        """The most significant of several binnings of time or phase, and of a steady rotation."""
        epochs = getattr(self._comparison.selected.events, axis)
        start, span = (epochs.min(), np.ptp(epochs) or 1.0) if axis == "time" else (0.0, 1.0)
        cells = np.minimum((epochs - start) / span * _CELLS, _CELLS - 1).astype(np.int16)
        form, unit = (".0f", " s") if axis == "time" else (".2f", "")
        tests = []
        for n_bins in _BIN_COUNTS:
            edges = start + span * np.arange(n_bins + 1) / n_bins
            names = [f"at {low:{form}}-{high:{form}}{unit}" for low, high in pairwise(edges)]
            tests.append(self._in_bins(self.scores, cells // (_CELLS // n_bins), names))
        per_half_turn = 180 / span * (SECONDS_PER_DAY if axis == "time" else 1)
        tests.append(self._rotation(cells, per_half_turn, "day" if axis == "time" else "cycle"))
        return _least_likely(tests)

    def against_detectors(self) -> ResidualTest:
        """Whether the DUs agree on q and u."""
        names = [f"on DU{n}" for n in self._comparison.likelihood.dataset.detector_numbers]
        return self._in_bins(self.scores, self._comparison.detector_of_events(), names)

    def against_position(self) -> ResidualTest:
        """The most significant of several grids of squares, and of a radial pattern."""
        comparison = self._comparison
        likelihood, cells = comparison.likelihood, comparison.cells
        scores = stokes_shares(likelihood, likelihood.sky, likelihood.total_rates())
        # Leakage gives the scores a mean that depends on the place.
        means = changes_with_stokes(
            likelihood,
            likelihood.sky,
            lambda: cells.integrated(
                np.sum(list(comparison.predictions.images().values()), axis=0)
            ),
        )
        east, north = np.meshgrid(
            cells.east - comparison.center[0], cells.north - comparison.center[1]
        )

        def test(labels: Array, names: list[str], turn: Array | None = None) -> ResidualTest:
            own, expected = scores, means
            if turn is not None:
                own, expected = _turned(scores, turn[cells.of_events]), _turned(means, turn)
            sums = np.array(
                [np.bincount(labels.ravel(), image.ravel(), len(names)) for image in expected]
            )
            return self._in_bins(own, labels[cells.of_events], names, sums, has_level=turn is None)

        tests = []
        for side in _SQUARES_ARCSEC:
            corners, labels = np.unique(
                np.floor(east / side) + 1j * np.floor(north / side), return_inverse=True
            )
            middles = (corners + 0.5 + 0.5j) * side + complex(*comparison.center)
            places = zip(*comparison.plane.to_sky(middles.real, middles.imag), strict=True)
            names = [f"at RA {ra:.4f}, Dec {dec:.4f}" for ra, dec in places]
            tests.append(test(labels.reshape(east.shape), names))
        rings = np.digitize(np.hypot(east, north), _RINGS_ARCSEC)
        names = [f"from radial, beyond {inner:.0f} arcsec" for inner in (0, *_RINGS_ARCSEC)]
        tests.append(test(rings, names, np.exp(-2j * np.arctan2(east, north))))
        return _least_likely(tests)

    def _in_bins(
        self,
        scores: Array,
        labels: Array,
        names: list[str],
        expected: Array | float = 0.0,
        has_level: bool = True,
    ) -> ResidualTest:
        """Whether q and u are the model's in all bins; with `has_level`, up to a constant."""
        n_bins = len(names)
        used = np.flatnonzero(self._effective_events(labels, n_bins) >= _LEAST_EVENTS)
        if len(used) <= has_level:
            return NO_TEST
        variances = np.array([np.bincount(labels, score**2, n_bins) for score in scores])
        errors = np.sqrt(variances)[:, used].ravel()
        sums = np.array([np.bincount(labels, score, n_bins) for score in scores]) - expected
        # How each bin's pull moves with the model's parameters.
        sampled = labels[:: self._stride]
        places = (sampled, np.arange(len(sampled)))
        shared = [
            sparse.csr_array((score[:: self._stride], places), (n_bins, len(sampled)))[used]
            @ self._by_event.T
            for score in scores
        ]
        slopes, kept = self._stride * np.concatenate(shared) / errors[:, None], np.eye(len(errors))
        if has_level:
            levels = np.kron(np.eye(2), np.ones((len(used), 1))) * errors[:, None]
            kept -= (levels / np.sum(levels**2, axis=0)) @ levels.T
        residuals = kept @ (sums[:, used].ravel() / errors - slopes @ self._score)
        left, axes = np.linalg.eigh(kept - kept @ slopes @ slopes.T @ kept)
        if not (dof := int(np.sum(left > _LEAST_LEFT))):
            return NO_TEST
        chi2 = float(np.sum((residuals @ axes[:, -dof:]) ** 2 / left[-dof:]))
        worst = int(np.abs(residuals).argmax())
        where = f"in {'qu'[worst // len(used)]} {names[used[worst % len(used)]]}"
        return ResidualTest(
            chi2, dof, float(stats.chi2.sf(chi2, dof)), float(residuals[worst]), where
        )

    def _effective_events(self, labels: Array, n_bins: int) -> Array:
        total, squares = (np.bincount(labels, self._weights**n, n_bins) for n in (1, 2))
        return total**2 / np.maximum(squares, 1e-300)

    def _rotation(self, cells: Array, per_half_turn: float, unit: str) -> ResidualTest:
        """A periodogram of q + iu. The noise that the fit took up is ignored, which errs safe."""
        if self._effective_events(0 * cells, 1)[0] < 5 * _LEAST_EVENTS:
            return NO_TEST
        information = np.bincount(cells, self._weights, _CELLS)
        q, u = (np.bincount(cells, score, _CELLS) for score in self.scores)
        scores = q + 1j * u
        scores -= information * scores.sum() / information.sum()
        size = _CELLS * _OVERSAMPLING
        half_turns = fft.fftfreq(size, 1 / _CELLS)
        is_tried = np.abs(half_turns) <= _MOST_HALF_TURNS
        power = (np.abs(fft.fft(scores, size)) ** 2 / information.sum())[is_tried]
        chi2, rate = float(power.max()), half_turns[is_tried][power.argmax()] * per_half_turn
        p_value, where = float(stats.chi2.sf(chi2, 2)), f"turning {rate:.0f} deg / {unit}"
        return _best_of(ResidualTest(chi2, 2, p_value, float(np.sqrt(chi2)), where), len(power))


def _turned(pair: Array, turn: Array) -> Array:
    turned = (pair[0] + 1j * pair[1]) * turn
    return np.array([turned.real, turned.imag])


def _least_likely(tests: list[ResidualTest]) -> ResidualTest:
    """The one with the least p-value, allowing for their number."""
    made = [test for test in tests if not np.isnan(test.p_value)]
    if not made:
        return NO_TEST
    return _best_of(min(made, key=lambda test: test.p_value), len(made))


def _best_of(test: ResidualTest, trials: int) -> ResidualTest:
    """The p-value of the best of so many trials (Sidak), and the chi-square that goes with it."""
    if not 0 < test.p_value < 1:
        return test
    p_value = float(-np.expm1(trials * np.log1p(-test.p_value)))
    return replace(test, chi2=float(stats.chi2.isf(p_value, test.dof)), p_value=p_value)
