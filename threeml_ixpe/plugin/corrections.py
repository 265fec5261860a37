"""The methods of `IXPELike` that free or fix its optional nuisance parameters."""

from collections.abc import Iterable, Mapping

from astromodels import Truncated_gaussian, Uniform_prior
from astropy import units

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.likelihood.components.background import Background
from threeml_ixpe.likelihood.corrections import BLUR_KEY, area_key, gain_keys, offset_keys
from threeml_ixpe.plugin.nuisance import Nuisance
from threeml_ixpe.quantities import as_arcsec, as_pair, with_checked_switches
from threeml_ixpe.typing import AngleLike

_Detectors = Iterable[int] | int | str | None


class CorrectionMethods:
    """Each call is a setting: it holds for the plugin's model and for every later one."""

    name: str
    _numbers: list[int]
    _nuisance: Nuisance
    _backgrounds: list[Background]

    def _free_from_near_zero(self, key: str) -> None:
        # Not from exactly zero, around which 3ML's samplers cannot scatter their walkers.
        parameter = self._nuisance[key]
        self._nuisance.set(key, parameter.value or parameter.max_value / 100, True)

    def _chosen(self, detectors: _Detectors, default: list[int]) -> list[int]:
        if detectors is None:
            return default
        if isinstance(detectors, str) and detectors == "all":
            return self._numbers
        numbers = list(detectors) if isinstance(detectors, Iterable) else [detectors]
        if not set(numbers) <= set(self._numbers):
            raise IXPEError(
                f"Plugin {self.name} has the detectors {self._numbers}; got {detectors!r}."
            )
        return [number for number in self._numbers if number in numbers]

    @with_checked_switches
    def use_effective_area_correction(
        self,
        min_value: float = 0.8,
        max_value: float = 1.2,
        use_gaussian_prior: bool = False,
        mu: float = 1.0,
        sigma: float = 0.1,
        *,
        detectors: _Detectors = None,
    ) -> None:
        """Fit a factor on each DU's effective area, as `SpectrumLike` does.

        Parameters
        ----------
        min_value, max_value : float
            The factor's bounds.
        use_gaussian_prior : bool
            Give samplers a truncated Gaussian prior in place of a uniform one.
        mu, sigma : float
            That Gaussian's centre and width.
        detectors : sequence of int or "all", optional
            By default the first of several DUs stays fixed, since with IXPE alone the flux could
            not be told from the factors. Pass "all" when another instrument sets the flux.

        Examples
        --------
        >>> ixpe.use_effective_area_correction(0.9, 1.1)
        >>> model.ixpe_cons_du2.bounds
        (0.9, 1.1)
        """
        limits = {"lower_bound": min_value, "upper_bound": max_value}
        for number in self._chosen(detectors, self._numbers[1:] or self._numbers):
            prior = (
                Truncated_gaussian(mu=mu, sigma=sigma, **limits)
                if use_gaussian_prior
                else Uniform_prior(**limits)
            )
            self._nuisance.set(area_key(number), None, True, (min_value, max_value), prior)

    def fix_effective_area_correction(
        self, value: float = 1.0, *, detectors: _Detectors = None
    ) -> None:
        """Fix the factor on the effective area.

        Parameters
        ----------
        value : float
        detectors : sequence of int, optional
            By default all.

        Examples
        --------
        >>> ixpe.fix_effective_area_correction(1.04, detectors=[2])
        """
        if not value > 0:
            raise IXPEError(f"An effective-area correction must be positive; got {value}.")
        for number in self._chosen(detectors, self._numbers):
            ends = [value, *(b for b in self._nuisance[area_key(number)].bounds if b is not None)]
            prior = Uniform_prior(lower_bound=min(ends), upper_bound=max(ends))
            self._nuisance.set(area_key(number), value, False, (min(ends), max(ends)), prior)

    def use_gain_correction(self, *, detectors: _Detectors = None) -> None:
        """Fit each DU's energy scale: measured keV = slope * nominal keV + offset.

        The effective area and the modulation factor stay at the true energy.

        Parameters
        ----------
        detectors : sequence of int, optional
            By default all.

        Examples
        --------
        >>> ixpe.use_gain_correction()
        >>> model.ixpe_gain_slope_du1.free, model.ixpe_gain_offset_du1.free
        (True, True)
        """
        for number in self._chosen(detectors, self._numbers):
            slope, offset = gain_keys(number)
            self._nuisance.set(slope, None, True)
            self._free_from_near_zero(offset)

    def fix_gain_correction(
        self,
        slope: float = 1.0,
        offset: float | units.Quantity = 0.0,
        *,
        detectors: _Detectors = None,
    ) -> None:
        """Fix the energy scale: measured keV = slope * nominal keV + offset.

        Parameters
        ----------
        slope : float
            From 0.8 to 1.2.
        offset : float or Quantity
            keV, within 0.5 of zero.
        detectors : sequence of int, optional
            By default all.

        Examples
        --------
        >>> ixpe.fix_gain_correction(0.98, 0.03, detectors=[2])
        """
        values = slope, float(units.Quantity(offset, units.keV).value)
        for number in self._chosen(detectors, self._numbers):
            for key, value in zip(gain_keys(number), values, strict=True):
                self._nuisance.set(key, value, False)

    def use_psf_blur(self, start: AngleLike = 5.0) -> None:
        """Fit a Gaussian blur of the PSF, such as a drift of the boom gives.

        Parameters
        ----------
        start : float or Quantity
            The first guess of its sigma, in arcsec; at most 30.

        Examples
        --------
        >>> ixpe.use_psf_blur()
        >>> model.ixpe_blur.free
        True
        """
        self._nuisance.set(BLUR_KEY, as_arcsec(start, "The blur"), True)

    def fix_psf_blur(self, sigma: AngleLike = 0.0) -> None:
        """Blur the PSF by a fixed Gaussian.

        Parameters
        ----------
        sigma : float or Quantity
            Arcsec; at most 30.

        Examples
        --------
        >>> ixpe.fix_psf_blur(8.8)
        """
        self._nuisance.set(BLUR_KEY, as_arcsec(sigma, "The blur"), False)

    def use_pointing_offsets(self, *, detectors: _Detectors = None) -> None:
        """Fit how far the DUs' images lie from the model.

        The offsets are degenerate with a free source position, unless one DU stays fixed.

        Parameters
        ----------
        detectors : sequence of int, optional
            By default all.

        Examples
        --------
        >>> ixpe.use_pointing_offsets(detectors=[2, 3])
        """
        for number in self._chosen(detectors, self._numbers):
            for key in offset_keys(number):
                self._free_from_near_zero(key)

    def fix_pointing_offsets(
        self, offsets: Mapping[int, tuple[AngleLike, AngleLike]] | None = None
    ) -> None:
        """Fix how far the DUs' images lie from the model. The plugin no longer aligns those DUs.

        Parameters
        ----------
        offsets : mapping from DU to (east, north), optional
            Image minus model, in arcsec. By default all are 0.

        Examples
        --------
        >>> ixpe.fix_pointing_offsets({1: (0.5, -1.0)})
        """
        demand = "offsets must map DU numbers to (east, north) in arcsec"
        offsets = dict.fromkeys(self._numbers, (0, 0)) if offsets is None else offsets
        if not isinstance(offsets, Mapping):
            raise IXPEError(f"{demand}, not {offsets!r}.")
        for number in self._chosen(offsets, []):
            pair = [as_arcsec(value, "An offset") for value in as_pair(offsets[number], demand)]
            for key, value in zip(offset_keys(number), pair, strict=True):
                self._nuisance.set(key, value, False)

    @with_checked_switches
    def free_background_polarization(
        self, *, photons: bool = True, particles: bool = False
    ) -> None:
        """Fit q and u of the steady backgrounds. The solar background has its own.

        Parameters
        ----------
        photons, particles : bool
            Which backgrounds. That of particles needs a particle character in the files.

        Examples
        --------
        >>> ixpe.free_background_polarization()
        >>> model.ixpe_bkg_q.free
        True
        """
        present = {background.key: background for background in self._backgrounds}
        for kind in ["bkg"] * bool(photons) + ["particle"] * bool(particles):
            if kind not in present:
                raise IXPEError(
                    f"Plugin {self.name} has no {'photon' if kind == 'bkg' else kind} background. "
                    "A particle background needs a particle character; see tag-particles."
                )
            for key in present[kind].stokes_keys:
                self._free_from_near_zero(key)
