"""One source's counts in bands of every instrument, with a response that is quick to apply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from astromodels import Parameter
from scipy import sparse

from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.fitting.other_spectra import OtherSpectrum
from threeml_ixpe.likelihood.components.sky import SourceComponent
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.model.sources import source_of
from threeml_ixpe.typing import Array

# A band spans at least this share of its energy, and holds enough counts for a chi-square.
_LEAST_WIDTH, _LEAST_COUNTS = 0.015, 30
_MOST_ITERATIONS = 8


def band_starts(energies_kev: Array, counts: Array, width: float = _LEAST_WIDTH) -> Array:
    """The first channel of each band."""
    starts, sums = [0], np.r_[0, np.cumsum(np.maximum(counts, 0))]
    while True:
        first = starts[-1]
        stop = max(
            np.searchsorted(energies_kev, energies_kev[first] * (1 + width)),
            np.searchsorted(sums, sums[first] + _LEAST_COUNTS),
            first + 1,
        )
        if stop >= len(counts) or sums[-1] - sums[stop] < _LEAST_COUNTS / 2:
            return np.array(starts)
        starts.append(int(stop))


@dataclass(frozen=True, eq=False)
class Bands:
    """Those of one plugin.

    Attributes
    ----------
    counts, errors : ndarray
        Of the source, or for another instrument of all sources.
    response : ndarray, shape (bands, true-energy bins)
        Nearly the counts for one photon / (keV cm^2 s). `expected` gives them exactly.
    components : sequence of SourceComponent
        The source's, if the plugin is IXPE's.
    constant : Parameter or None
        A free factor on all of another instrument's counts.
    """

    energies_kev: Array
    counts: Array
    errors: Array
    true_energies_kev: Array
    response: Array
    expected: Callable[[], Array]
    components: Sequence[SourceComponent] = ()
    constant: Parameter | None = None


def own_components(likelihood: Likelihood, source: str) -> list[SourceComponent]:
    """The source's spectral components."""
    return [own for own in likelihood.sky if source_of(own.name) == source]


def _measured(
    likelihood: Likelihood, source: str, starts: Array, now: Array
) -> tuple[Array, Array]:
    """The counts in each band that make ln L highest with all else held, and their errors."""
    selected = likelihood.dataset.selected
    own = likelihood.rates_of(own_components(likelihood, source))
    rest = np.maximum(likelihood.total_rates() - own, 1e-12 * np.abs(own)) + 1e-300
    odds = np.maximum(own, 0) / rest
    bands = np.searchsorted(starts, np.arange(selected.shape[1]), "right") - 1
    bands, sizes = np.tile(bands, selected.shape[0]), selected.counts.ravel()
    firsts, now = (np.cumsum(sizes) - sizes)[sizes > 0], np.maximum(now, 1e-200)
    guess = now
    for _ in range(_MOST_ITERATIONS):
        shares = odds * np.repeat((guess / now)[bands], sizes)
        shares /= 1 + shares
        total, squares = (
            np.bincount(bands[sizes > 0], np.add.reduceat(values, firsts), len(starts)) + 1e-100
            for values in (shares, shares**2)
        )
        errors = guess / np.sqrt(squares)
        counts = guess + (total - guess) / squares * guess
        # Newton's step is good only nearby. The shares' sum always leads toward the answer.
        if (np.abs(counts - guess) < np.maximum(0.03 * guess, 0.5 * errors)).all():
            break
        guess = np.where(np.abs(counts / guess - 1) < 0.5, counts, total)
    # A weight that follows the counts would pull a fit low by about one count in each band.
    return counts + squares / total, np.where(now > 1e-150, np.maximum(errors, 1.0), np.inf)


def _of_events(likelihood: Likelihood, source: str) -> Bands:
    dataset, components = likelihood.dataset, own_components(likelihood, source)
    shape = dataset.selected.shape
    starts = band_starts(dataset.energies_kev, dataset.selected.counts.sum(axis=0))

    def expected() -> Array:
        likelihood.update()
        by_bin = np.sum([component.expected() for component in components], axis=0)
        return np.add.reduceat(by_bin.reshape(shape).sum(axis=0), starts)

    now, images = expected(), components[0].images
    shares = images.acceptance[..., 0] * likelihood.terms.levels[0]
    areas = np.array(images.areas())[:, :, 0]
    seen = np.einsum("idc,ide->dce", shares.reshape(-1, *shape), areas)
    response = np.add.reduceat((seen * likelihood.corrections.rmfs[0]).sum(axis=0), starts)
    edges = dataset.telescopes[0].response.energy_edges_kev
    counts, errors = _measured(likelihood, source, starts, now)
    energies = dataset.energies_kev[starts]
    return Bands(
        energies, counts, errors, (edges[1:] + edges[:-1]) / 2, response, expected, components
    )


def _of_spectrum(spectrum: OtherSpectrum, objective: Objective) -> Bands:
    variance, edges = spectrum.variance(spectrum.net), spectrum.true_edges_kev
    starts = band_starts(spectrum.energies_kev, spectrum.net)
    counts, variance = np.add.reduceat([spectrum.net, variance], starts, axis=1)
    nuisance = spectrum.plugin.nuisance_parameters
    constants = objective.only(own for name, own in nuisance.items() if name.startswith("cons_"))
    return Bands(
        spectrum.energies_kev[starts],
        counts + np.clip(counts / variance, 0, 1) * (variance >= counts),
        np.sqrt(variance),
        (edges[1:] + edges[:-1]) / 2,
        np.add.reduceat(spectrum.response, starts) * np.diff(edges),
        lambda: np.add.reduceat(spectrum.expected(), starts),
        constant=next(iter(constants.parameters), None),
    )


def bands_of(objective: Objective, source: str) -> list[Bands]:
    """For each plugin that has a spectrum, around the parameters' current values."""
    seeing = [own for own in objective.likelihoods if own_components(own, source)]
    return [
        *(_of_events(own, source) for own in seeing if len(own.dataset.selected.events)),
        *(_of_spectrum(spectrum, objective) for spectrum in objective.spectra),
    ]


def common_grid(plugins: Sequence[Bands]) -> tuple[Array, list[Array]]:
    """One set of true energies for all, and each response on it."""
    if all(bands.components for bands in plugins):
        nodes = plugins[0].true_energies_kev
    else:
        seen = [own.true_energies_kev[np.abs(own.response).any(axis=0)] for own in plugins]
        low, high = max(min(map(np.min, seen)), 0.05), max(map(np.max, seen))
        steps = [low]
        while steps[-1] < high:
            # Fine enough for the edges of absorbers, and for iron's lines.
            steps.append(steps[-1] * (1.007 if steps[-1] < 10 else 1.02))
        nodes = np.array(steps)
    responses = []
    for bands in plugins:
        places = np.interp(bands.true_energies_kev, nodes, np.arange(len(nodes)))
        below, rows = np.minimum(places.astype(int), len(nodes) - 2), np.arange(len(places))
        weights = (
            np.r_[1 + below - places, places - below],
            (np.r_[rows, rows], np.r_[below, below + 1]),
        )
        responses.append(bands.response @ sparse.csr_array(weights, (len(places), len(nodes))))
    return nodes, responses
