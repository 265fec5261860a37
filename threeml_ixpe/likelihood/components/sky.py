"""The model's sources: their images through the mirrors, and their spectra through the response."""

from itertools import product
from typing import Any

import numpy as np

from threeml_ixpe.likelihood.components.image_terms import ImageTerm, ShapeDecomposition
from threeml_ixpe.likelihood.corrections import Corrections, Optics
from threeml_ixpe.likelihood.imaging import (
    N_BASIS,
    basis_images,
    convolved,
    densities_at_events,
    psi_averaged,
)
from threeml_ixpe.likelihood.sum_kernels import Tracks, fold, weight_slopes
from threeml_ixpe.likelihood.terms import TINY, Component, Images, Term
from threeml_ixpe.likelihood.time_grid import TimeGrid
from threeml_ixpe.model.emission import Emission, StokesFlux
from threeml_ixpe.typing import Array


class SourceImages(Images):
    """One source's images: each of its shape's image terms through each part of the PSF.

    Attributes
    ----------
    pairs : list
        For each image, the numbers of its image term and of its part of the PSF.
    state : list or None
        The values of the shape's parameters that the images are for.
    """

    def __init__(self, decomposition: ShapeDecomposition, corrections: Corrections) -> None:
        dataset = self._dataset = corrections.dataset
        n_parts = len(dataset.telescopes[0].psf_parts)
        self.pairs = list(product(range(len(decomposition)), range(n_parts)))
        super().__init__(len(self.pairs), dataset)
        self.decomposition, self._corrections = decomposition, corrections
        self.image_terms: list[ImageTerm] = []
        self._areas: list[Array] = []
        self._read_state = decomposition.shape.inputs.state
        self.forget()

    def forget(self) -> None:
        self.state: list[Any] | None = None
        self._optics: list[Optics | None] = [None] * len(self._dataset.telescopes)

    def is_stale(self) -> bool:
        """Whether the shape, evaluated anew, differs from the one that the images are for."""
        return not all(
            np.array_equal(getattr(old.points, name), getattr(new.points, name))
            and np.array_equal(old.throughput, new.throughput)
            for old, new in zip(self.image_terms, self.decomposition.image_terms(), strict=True)
            for name in ("east", "north", "flux")
        )

    def update(self, at_events: Array) -> None:
        state, optics = self._read_state(), self._corrections.optics
        if state == self.state and optics == self._optics:
            return
        if state != self.state:
            self.forget()
            self.image_terms, area = self.decomposition.image_terms(), self._dataset.exposed_area
            self._areas = [area * term.throughput[:, None] for term in self.image_terms]
            self.state = state
        self.version += 1
        for index, wanted in enumerate(optics):
            if wanted != self._optics[index]:
                self._optics[index] = None
                for number, row in enumerate(at_events):
                    self._image(number, index, row)
                self._optics[index] = wanted

    def areas(self) -> list[Array]:
        """Each image's share of `Dataset.exposed_area`, with the vignetting."""
        shares = self._corrections.psf_shares
        if len(shares) == 1:
            return self._areas
        return [self._areas[term] * shares[part][:, None] for term, part in self.pairs]

    def basis(self, number: int, index: int) -> Array:
        (term, part), (blur, east, north) = self.pairs[number], self._corrections.optics[index]
        points, psf = self.image_terms[term].points, self._dataset.telescopes[index].psf_parts[part]
        moved = points.east + east, points.north + north
        return basis_images(convolved(*moved, points.flux, psf, blur, self._dataset.grid))

    def _image(self, number: int, index: int, at_events: Array) -> None:
        dataset, basis = self._dataset, self.basis(number, index)
        selected, rows = dataset.selected, dataset.selected.rows_of(index)
        integrals = dataset.grid.weights[index].ravel() @ basis.reshape(-1, N_BASIS)
        acceptance = psi_averaged(integrals, dataset.series_coefficients[index])
        acceptance *= dataset.mean_modulation(Tracks.SOURCE)[index]
        self.acceptance[number].reshape(*selected.shape, 3)[index] = acceptance
        if (backgrounds := dataset.background_weights) is not None:
            level = np.sum(backgrounds.outskirts * basis[..., 0])
            self.in_outskirts[number].reshape(selected.shape)[index] = level
        angles = selected.events.q[rows], selected.events.u[rows]
        densities_at_events(dataset, index, rows, basis, angles, at_events[rows])


class SourceComponent(Component):
    """One spectral component of a source."""

    images: SourceImages

    def __init__(
        self, emission: Emission, images: SourceImages, corrections: Corrections, grid: TimeGrid
    ) -> None:
        self.emission, self._corrections, self._grid = emission, corrections, grid
        n_curves = int(emission.varies or images.decomposition.moves)
        if emission.varies and not emission.separates:
            n_curves = corrections.dataset.selected.counts.size
        super().__init__(emission.name, Tracks.SOURCE, images, n_curves)
        self._weighting = corrections.dataset.weighting

    def read_state(self) -> list[Any]:
        return [self.emission.dependencies.state(), self._corrections.response_state]

    def fill(self) -> None:
        flux = self.emission.evaluate(self._grid.samples, self._grid.node_weights)
        shapes = [self.images.image_terms[term] for term, _ in self.images.pairs]
        fluxes, areas = [flux.turned(shape.turn) for shape in shapes], self.images.areas()
        if flux.spectrum.ndim == 2:
            self._fill_tables([turned.spectrum for turned in fluxes], areas)
        else:
            self._fill_unit_tables(flux.spectrum, areas)
        for number, term in enumerate(self.terms if self.n_curves else ()):
            self._fill_factors(term, fluxes[number], areas[number], shapes[number].cell_share)

    def _folded(self, spectrum: Array, area: Array) -> list[Array]:
        """The table for the plain responses, and with W_MOM that for the weighted ones."""
        rmfs = self._corrections.rmfs
        tables = [fold(spectrum, area, rmfs[0])]
        if self._weighting is not None:
            tables.append(fold(spectrum, area * self._weighting.area_factors, rmfs[1]))
        return tables

    def _fill_tables(self, spectra: list[Array], areas: list[Array]) -> None:
        folded = list(map(self._folded, spectra, areas))
        if self._weighting is None:
            for term, (table,) in zip(self.terms, folded, strict=True):
                term.table[:, :3] = table
            return
        # The mean weight is the whole source's. One image term can change sign with energy, as a
        # spectrum can, and a mean over it would have poles.
        whole = folded[0] if len(folded) == 1 else np.sum(folded, axis=0)
        if spectra[0][0].min() < 0:
            whole = self._folded(np.abs(spectra[0]), np.sum(areas, axis=0))
        mean = whole[1][:, 0] / (whole[0][:, 0] + TINY)
        for term, (plain, weighted) in zip(self.terms, folded, strict=True):
            term.mean_weight[:] = mean
            weight_slopes(plain, weighted, mean, self._weighting.shift, term.table)

    def _fill_unit_tables(self, spectra: Array, areas: list[Array]) -> None:
        """For terms whose factors hold the spectrum. Their slopes are the mean spectrum's."""
        if self._weighting is None:
            for term in self.terms:
                term.table[:, :3] = 1.0
            return
        spectrum = self._grid.exposure_share.sum(axis=0) @ np.abs(spectra[:, 0])
        plain, weighted = np.add(self._folded(np.array([spectrum] * 3), np.sum(areas, 0)), TINY)
        ones, ratios = np.ones_like(plain), weighted / plain
        for term in self.terms:
            term.mean_weight[:] = ratios[:, 0]
            weight_slopes(ones, ratios, term.mean_weight, self._weighting.shift, term.table)

    def _fill_factors(
        self, term: Term, flux: StokesFlux, area: Array, cell_share: Array | None
    ) -> None:
        factors = term.factors
        if flux.spectrum.ndim == 2:
            factors[0] = 1.0 if flux.factors is None else flux.factors
        else:
            factors[:] = fold(flux.spectrum, area, self._corrections.rmfs[0])
        if cell_share is not None:
            factors *= cell_share[:, None]
