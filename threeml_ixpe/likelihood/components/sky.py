"""The model's sources: their images through the mirrors, and their spectra through the response."""

from itertools import product
from typing import Any

import numpy as np

from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.instrument.psf import PSF, Wings
from threeml_ixpe.likelihood.components.image_terms import ImageTerm, ShapeDecomposition
from threeml_ixpe.likelihood.components.variability import measure_light_curve
from threeml_ixpe.likelihood.corrections import Corrections, Optics
from threeml_ixpe.likelihood.imaging import (
    DERIVATIVE_MARGIN,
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

# A smaller region sees only the wings' inner edge, where the PSF's own errors would pass for a
# change of their level. There they get the whole image's shape, and so keep their prior.
_LEAST_AREA_FOR_WINGS_ARCSEC2 = np.pi * 90.0**2


class SourceImages(Images):
    """One source's images: each of its shape's image terms, steady and with any measured curve.

    Parameters
    ----------
    share_key : str or None
        The nuisance parameter of a source that follows its measured light curve.

    Attributes
    ----------
    curve : LightCurve or None
        See `measure_light_curve`.
    pairs : list
        For each image, the number of its image term, and whether it has the curve.
    state : list or None
        The values of the shape's parameters that the images are for.
    """

    def __init__(
        self, decomposition: ShapeDecomposition, corrections: Corrections, share_key: str | None
    ) -> None:
        self.decomposition, self._share_key, self.curve = decomposition, share_key, None
        dataset = corrections.dataset
        if share_key is not None and len((points := decomposition.shape.points()).east):
            self.curve = measure_light_curve(dataset, float(points.east[0]), float(points.north[0]))
        if self.curve is not None:
            self._curve_at_events = self.curve.at(dataset.selected.events.time).astype(np.float32)
        self.pairs = list(product(range(len(decomposition)), range(1 + bool(self.curve))))
        super().__init__([self.curve if varies else None for _, varies in self.pairs], corrections)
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

    def update(self, at_events: Array, slopes: Array) -> None:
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
                for number in range(0, len(self), 1 + bool(self.curve)):
                    self._image(number, index, at_events, slopes)
                self._optics[index] = wanted

    @property
    def varying_share(self) -> float:
        """Of the mean flux, that which follows `curve`."""
        return self._corrections.values[str(self._share_key)] if self.curve else 0.0

    def light_curve(self) -> LightCurve | None:
        """The flux over its mean, if it follows a measured curve."""
        if self.curve is None:
            return None
        return LightCurve(self.curve.edges, 1 + self.varying_share * (self.curve.levels - 1))

    def areas(self) -> list[Array]:
        """Each image's share of `Dataset.exposed_area`, with the vignetting."""
        if self.curve is None:
            return self._areas
        shares = 1 - self.varying_share, self.varying_share
        return [self._areas[term] * shares[varies] for term, varies in self.pairs]

    def current_scales(self) -> Array:
        return self._corrections.source_scales

    def _convolved(self, number: int, index: int, psf: PSF | Wings, margin: int) -> Array:
        blur, east, north = self._corrections.optics[index]
        points = self.image_terms[self.pairs[number][0]].points
        moved = points.east + east, points.north + north
        return convolved(*moved, points.flux, psf, blur, self._dataset.grid, margin=margin)

    def basis(self, number: int, index: int) -> Array:
        psf = self._dataset.telescopes[index].psf
        return basis_images(self._convolved(number, index, psf, DERIVATIVE_MARGIN))

    def extra(self, number: int, index: int) -> Array:
        if not self._dataset.has_wings:
            return np.zeros(self._dataset.grid.shape)
        grid, psf = self._dataset.grid, self._dataset.telescopes[index].psf
        wings = self._convolved(number, index, Wings(psf), 0)
        if grid.coverage.sum() < _LEAST_AREA_FOR_WINGS_ARCSEC2:
            whole, weights = self._convolved(number, index, psf, 0), grid.weights[index]
            wings = whole * np.vdot(weights, wings) / (np.vdot(weights, whole) + TINY)
        return np.ascontiguousarray(wings)

    def _image(self, number: int, index: int, at_events: Array, slopes: Array) -> None:
        """Image `number`, and the next if that is the same with the curve."""
        dataset, basis, wings = self._dataset, self.basis(number, index), self.extra(number, index)
        events, rows = dataset.selected.events, dataset.selected.rows_of(index)
        weights, own = (
            dataset.grid.weights[index],
            (slice(number, number + 1 + bool(self.curve)), index),
        )
        integrals = weights.ravel() @ basis.reshape(-1, N_BASIS)
        acceptance = psi_averaged(integrals, dataset.series_coefficients[index])
        self._nominal_acceptance[own] = acceptance * dataset.mean_modulation(Tracks.SOURCE)[index]
        self._extra_acceptance[own] = np.vdot(weights, wings)
        if (backgrounds := dataset.background_weights) is not None:
            self._nominal_outskirts[own] = np.sum(backgrounds.outskirts * basis[..., 0])
            self._extra_outskirts[own] = np.sum(backgrounds.outskirts * wings)
        calibration = slopes[number, :, rows], wings, self._corrections.wing_totals[index]
        densities_at_events(
            dataset,
            index,
            rows,
            basis,
            (events.q[rows], events.u[rows]),
            at_events[number, rows],
            *(calibration if dataset.telescopes[0].priors else ()),
        )
        if self.curve is not None:
            at_events[number + 1, rows] = at_events[number, rows] * self._curve_at_events[rows]
            slopes[number + 1, :, rows] = slopes[number, :, rows]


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
        return [
            self.emission.state(),
            self._corrections.gains,
            self.images.varying_share,
        ]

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
