"""`Aperture`: the estimators that need no model."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from threeml_ixpe.analyses.estimators import spectra_files
from threeml_ixpe.analyses.estimators.sample import (
    BackgroundLike,
    Sample,
    background_region,
    check_apart,
    leakage_per_event,
    mean_by_energy,
    off_centre_source,
    on_and_off_phases,
    ratio_of_sums,
    source_fractions,
    take_sample,
)
from threeml_ixpe.analyses.estimators.weighting import fit_weighted_spectra, modulation_from_w_mom
from threeml_ixpe.data.events import N_CHANNELS, channel_energy_kev, channel_range
from threeml_ixpe.data.phases import PhaseSource
from threeml_ixpe.data.selection import Cuts, select_events, with_phases
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.dither import NOMINAL_DITHER_ARCSEC
from threeml_ixpe.instrument.particles import (
    chosen_particle_cut,
    passes_particle_cut,
    photon_efficiency,
)
from threeml_ixpe.instrument.point_image import (
    LEAST_OFFSET_ARCSEC,
    point_source_at,
    warn_if_centred_on,
)
from threeml_ixpe.instrument.response import Response
from threeml_ixpe.instrument.response_files import ResponseChoice
from threeml_ixpe.instrument.telescope import check_band, check_gray_filter, check_late_du2
from threeml_ixpe.instrument.weighted_response import load_weighted_responses
from threeml_ixpe.io.event_files.reading import DataLike
from threeml_ixpe.io.files import written_whole
from threeml_ixpe.io.prior_cuts.time_checks import within_recorded_phases
from threeml_ixpe.io.source_region import make_region
from threeml_ixpe.quantities import as_radec, with_checked_switches
from threeml_ixpe.results.polarimetry.inference import from_gaussian
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.settings import Settings
from threeml_ixpe.typing import (
    AngleLike,
    Array,
    DurationLike,
    EnergyRange,
    PathLike,
    PositionLike,
    Ranges,
    RegionLike,
    TimeRanges,
)

DEFAULT_APERTURE_ARCSEC = 60.0
_LEAST_EVENTS = 10


class Aperture:
    """The events of an aperture, for PCUBE and for the analytic maximum-likelihood estimator.

    Both take the modulation factor at the measured energy, so the energy dispersion biases them
    by a few percent of the degree. `IXPELike` has no such bias.

    Parameters
    ----------
    data, region
        As for `IXPELike`.
    center : (ra, dec) in degrees or SkyCoord, optional
        By default the target in the header. If a point source clearly lies off that, by up to 40
        arcsec, the aperture is centred on the source, with a warning.
    radius : float or Quantity, optional
        Arcsec; by default 60.
    background : (float, float), path or `regions` object, optional
        The radii in arcsec of an annulus around `center`, or any region. It is scaled by area and
        relative exposure. With neither this nor `off_pulse`, nothing is subtracted.
    off_pulse : (float, float) or a list of such, optional
        Phases whose events in the aperture are the background. Unless `phase_ranges` is given,
        all other phases are the source's.
    polarized_background : bool
        Subtract the background's Q and U as well as its intensity. False takes it to be
        unpolarized, which gives the paper's factors f_N and f_mu (Eq. 11) and slightly smaller
        errors.
    energy_range, detectors, phase, time_ranges, phase_ranges, particle_cut, gray_filter, exposure
        As for `IXPELike`.
    screen_aspect, dead_time, responses, psf, position_angles, dither
        As for `IXPELike`. The PSF matters only to the leakage correction.

    Examples
    --------
    >>> aperture = Aperture(data, radius=60, background=(150, 250))
    >>> aperture.mle().q_error < aperture.pcube().q_error
    True
    """

    @with_checked_switches
    def __init__(
        self,
        data: DataLike,
        *,
        center: PositionLike | None = None,
        radius: AngleLike | None = None,
        region: RegionLike | None = None,
        background: BackgroundLike | None = None,
        off_pulse: Ranges | None = None,
        polarized_background: bool = True,
        energy_range: EnergyRange = (2, 8),
        detectors: Iterable[int] | None = None,
        phase: PhaseSource | None = None,
        time_ranges: TimeRanges | None = None,
        phase_ranges: Ranges | None = None,
        particle_cut: str | float | None = None,
        gray_filter: bool | None = None,
        exposure: DurationLike | None = None,
        responses: ResponseChoice = None,
        psf: str = "auto",
        position_angles: Mapping[int, AngleLike] | None = None,
        dither: AngleLike = NOMINAL_DITHER_ARCSEC,
        screen_aspect: bool = True,
        dead_time: bool | None = None,
    ) -> None:
        settings = Settings.among(locals() | {"leakage": True, "background": True})
        if background is not None and off_pulse is not None:
            raise IXPEError("Give background or off_pulse, not both: off-pulse events hold both.")
        if off_pulse is not None and phase is None:
            raise IXPEError("off_pulse needs the events' phases. Pass phase= as for IXPELike.")
        on, off = on_and_off_phases(phase_ranges, off_pulse)
        observation = settings.read(data)
        if radius is None and region is None:
            radius = DEFAULT_APERTURE_ARCSEC
        phase, on = within_recorded_phases(observation, phase, on)
        times, lost = settings.times(observation)
        telescopes = settings.telescopes(observation)
        if len({telescope.neural_net for telescope in telescopes}) > 1:
            raise IXPEError(
                f"Only some of {', '.join(d.origin for d in observation.detectors)} have W_NN. "
                "Take each kind of reconstruction by itself, with detectors=."
            )
        channels = channel_range(energy_range)
        check_band(channels, telescopes)
        masks, particle_cut = None, chosen_particle_cut(observation, particle_cut)
        if particle_cut is not None:
            masks = [
                passes_particle_cut(detector, particle_cut) for detector in observation.detectors
            ]
        timed = with_phases(observation, phase, dead_time)

        def sample_around(center: PositionLike | None) -> Sample:
            area = make_region(observation, center=center, radius=radius, region=region)
            all_cuts = [Cuts(area, channels, times, on, lost)]
            if off is not None:
                all_cuts.append(replace(all_cuts[0], phase_ranges=off))
            elif background is not None:
                outer = background_region(observation, background, center)
                check_apart(area, outer)
                all_cuts.append(replace(all_cuts[0], region=outer))
            return take_sample(*timed, telescopes, all_cuts, masks)

        psfs, target = [telescope.psf for telescope in telescopes], observation.target_deg
        source = point_source_at(observation, target, psfs)
        self._target_image_deg = source or target
        self._center_deg = target if center is None else as_radec(center)
        if center is None and region is None and self._target_image_deg != target:
            try:
                self._sample = sample_around(source)
            except IXPEError:
                # The files may be cut around the target, or a background region lie too near.
                self._sample = sample_around(None)
            else:
                self._center_deg = self._target_image_deg
                warn_if_centred_on(observation, self._center_deg)
        else:
            self._sample = sample_around(center)
        self._uncut = self._sample
        self._all_events, self._masks, self._particle_cut = timed, masks, particle_cut
        if masks is not None:
            all_cuts = [part.cuts for part in self._sample.parts]
            parts = tuple(select_events(*timed, cuts, allow_empty=True) for cuts in all_cuts)
            self._uncut = replace(self._sample, parts=parts)
        self._off_centre_source_deg = off_centre_source(
            observation, self._sample, source, is_circle=region is None
        )
        check_late_du2(observation)
        check_gray_filter(observation, telescopes)
        self._observation = self._sample.parts[0].observation
        self._energies_kev = channel_energy_kev(channels)
        self._polarized_background = polarized_background
        self._has_own_responses = responses is not None and str(responses).lower() != "caldb"

    @with_checked_switches
    def pcube(
        self, *, weighted: bool = False, acceptance_correction: bool = False
    ) -> PolarizationResult:
        """The estimator of ``xpbin --algorithm PCUBE`` (Eq. 12).

        Parameters
        ----------
        weighted : bool
            Weigh events by W_MOM, with the alpha075 responses (``--weights``).
        acceptance_correction : bool
            Also weigh them by the inverse effective area (``--acceptcorr``). xpbin does so by
            default, and Eq. 12 does not.

        Returns
        -------
        PolarizationResult
            With 68.27% confidence intervals, which include the background's noise.

        Examples
        --------
        >>> result = Aperture(data, background=(150, 250)).pcube()
        >>> result.degree > result.mdp99
        True
        """
        sample = self._sample
        responses = [telescope.response for telescope in sample.telescopes]
        weights = np.ones(len(sample.in_aperture))
        if weighted:
            weights, responses = self._w_mom(), self._weighted_responses()
        if acceptance_correction:
            areas = [np.interp(self._energies_kev, r.energies_kev, r.area_cm2) for r in responses]
            weights /= sample.by_event(np.array(areas))
        return self._estimate("pcube", weights, self._modulation_by_energy(responses))

    @with_checked_switches
    def mle(
        self,
        *,
        event_modulation: bool = True,
        spectral_weights: bool = False,
        leakage: bool = False,
        position: PositionLike | None = None,
    ) -> PolarizationResult:
        """The maximum-likelihood estimator for weak polarization (Eqs. 3 and 11).

        Parameters
        ----------
        event_modulation : bool
            Give each event its own modulation factor, from `W_NN` or else `W_MOM`.
        spectral_weights : bool
            Weigh each channel by the source's share of its events. It needs a background.
        leakage : bool
            Subtract a point source's polarization leakage (Eqs. 7 and 8). It matters where the
            aperture is small and not centred on the source.
        position : (ra, dec) in degrees or SkyCoord, optional
            Of that point source; by default the header's target, where its image lies.

        Returns
        -------
        PolarizationResult
            With 68.27% confidence intervals, which include the background's noise.

        Examples
        --------
        >>> result = Aperture(data, background=(150, 250)).mle(spectral_weights=True)
        >>> result.detected
        True
        """
        sample = self._sample
        if position is not None and not leakage:
            raise IXPEError("position is for leakage=True. To move the aperture, give it center=.")
        if event_modulation and self._event_modulation is not None:
            modulation, purity = self._event_modulation
            weights = purity * modulation**2
        else:
            modulation = self._modulation_by_energy([t.response for t in sample.telescopes])
            weights = modulation**2
        if spectral_weights:
            if len(sample.parts) == 1:
                raise IXPEError(
                    "spectral_weights needs a background or off_pulse to weigh against."
                )
            inside, outside = (part.counts.sum(axis=0) for part in sample.parts)
            fractions = source_fractions(self._energies_kev, inside, outside, sample.scales.mean())
            weights *= sample.by_event(fractions)
        leaked = None
        if leakage:
            sky = self._leaking_source_deg(position)
            leaked = leakage_per_event(sample, sky, self._polarized_background)
        return self._estimate("mle", weights, modulation, leaked)

    @with_checked_switches
    def write_spectra(
        self,
        folder: PathLike,
        *,
        weighted: bool | None = None,
        extended: bool = False,
        overwrite: bool = False,
    ) -> Path:
        """Write I, Q and U spectra for XSPEC, with their backgrounds and responses.

        Each DU gets du1_I.pha, du1_Q.pha and du1_U.pha, with all 375 channels. Their headers name
        the backgrounds (du1_I_bkg.pha and so on), du1.rmf, and du1.arf or du1.mrf. The areas hold
        the vignetting and a point source's share of the net counts. With a background there are
        also du1_I_net.pha and so on, which have it subtracted, for 3ML's `OGIPLike`.

        Parameters
        ----------
        folder : path
        weighted : bool, optional
            Weigh events by W_MOM, as XSELECT's ``stokes=NEFF``. By default, if the files allow it.
        extended : bool
            Leave the point source's share out, so that a fit gives the flux within the aperture.
        overwrite : bool

        Returns
        -------
        pathlib.Path
            The folder.

        Examples
        --------
        >>> folder = Aperture(data, background=(150, 250)).write_spectra("spectra")
        >>> (folder / "du1_Q.pha").exists()
        True
        """
        if weighted is None:
            weighted = self._problem_with_w_mom() is None
        band, (observation, slices) = self._sample, self._all_events
        responses = [telescope.response for telescope in band.telescopes]
        if weighted:
            self._w_mom()
            loaded = load_weighted_responses(band.telescopes, self._observation)
            responses = list(map(spectra_files.for_effective_counts, loaded))
        elif band.telescopes[0].neural_net:
            raise IXPEError(
                f"{observation.detectors[0].origin} has a neural net's angles, for which there is "
                "no modulation response to write. Use the archive's files."
            )
        all_cuts = [replace(part.cuts, channels=range(N_CHANNELS)) for part in band.parts]
        parts = [
            select_events(observation, slices, c, self._masks, allow_empty=True) for c in all_cuts
        ]
        sample, cuts = replace(band, parts=tuple(parts)), band.parts[0].cuts
        place = np.reshape(cuts.region.bounds, (2, 2)).mean(axis=1)
        if self._off_centre_source_deg is not None and not extended:
            place = np.array(observation.plane.to_plane(*self._off_centre_source_deg))
        factors = spectra_files.area_factors(sample, place, not extended)
        if not (factors.max(axis=1) > 0.01).all():
            raise IXPEError(
                f"Almost none of the point source's light is in the {cuts.region.description}. "
                f"Move the aperture, or pass {Option('extended', True)}."
            )
        with written_whole(folder, overwrite) as draft:
            draft.mkdir()
            for index, detector in enumerate(observation.detectors):
                if self._masks is not None and self._particle_cut is not None:
                    counted, kept = cuts.keeps(detector.events), self._masks[index]
                    factors[index] *= photon_efficiency(detector, self._particle_cut, counted, kept)
                own = responses[index], factors[index]
                spectra_files.write_detector(draft, sample, index, *own, bool(weighted))
        return Path(folder).expanduser()

    def _leaking_source_deg(self, position: PositionLike | None) -> tuple[float, float]:
        """A position that is the target's stands for the target's image, wherever that lies."""
        target, plane = self._observation.target_deg, self._observation.plane
        sky = target if position is None else as_radec(position)
        distance = np.hypot(*np.subtract(plane.to_plane(*sky), plane.to_plane(*target)))
        is_target = distance < LEAST_OFFSET_ARCSEC and self._target_image_deg != target
        return self._target_image_deg if is_target else sky

    @cached_property
    def _ignored_leakage(self) -> Array | None:
        """`leakage_per_event` of a point source that is off the aperture's centre."""
        if (source := self._off_centre_source_deg) is not None:
            with suppress(IXPEError):
                return leakage_per_event(self._sample, source, self._polarized_background)
        return None

    @cached_property
    def _event_modulation(self) -> tuple[Array, Array] | None:
        if (own := self._sample.column("modulation")) is not None:
            return own, np.ones(len(own))
        return modulation_from_w_mom(self._sample, self._uncut)

    def _weighted_responses(self) -> list[Response]:
        weighted = load_weighted_responses(self._sample.telescopes, self._observation)
        return [response.as_response() for response in weighted]

    def _modulation_by_energy(self, responses: Sequence[Response]) -> Array:
        sample = self._sample
        table = np.array([response.modulation_factor(self._energies_kev) for response in responses])
        tabulated, own = sample.by_event(table), sample.column("modulation")
        if own is None:
            return tabulated
        # The response describes the moments analysis, and the network's angles are better.
        energies = sample.by_event(self._energies_kev)
        return mean_by_energy(energies, own, tabulated, sample.source_shares)

    def _problem_with_w_mom(self) -> str | None:
        weights = self._sample.column("w_mom")
        problem = None
        if weights is None:
            problem = "there is no W_MOM column"
        elif not (np.isfinite(weights).all() and weights.min() >= 0):
            problem = "W_MOM is NaN or negative"
        elif any(
            part.stop - part.start > 1 and np.ptp(weights[part]) == 0
            for part in map(self._sample.parts[0].rows_of, range(len(self._sample.telescopes)))
        ):
            problem = "W_MOM is the same for all events, as in a simulation"
        elif self._sample.telescopes[0].neural_net:
            problem = "the angles are a neural net's, and W_MOM is for the moments analysis"
        elif self._has_own_responses:
            problem = "the responses that were given are unweighted"
        return problem

    def _w_mom(self) -> Array:
        weights, problem = self._sample.column("w_mom"), self._problem_with_w_mom()
        if weights is None or problem:
            origin = self._observation.detectors[0].origin
            raise IXPEError(f"{origin}: {problem}, so PCUBE and spectra cannot be weighted.")
        return weights

    def _estimate(
        self, name: str, weights: Array, modulation: Array, leaked: Array | None = None
    ) -> PolarizationResult:
        """The weighted mean of 2 q_i / mu_i. Weights of mu_i^2 make it Eq. 3."""
        sample = self._sample
        signs, inside = sample.signs, sample.in_aperture
        net = signs * weights
        if not net.sum() > 0:
            raise IXPEError(
                f"{self._observation.detectors[0].origin}: the aperture ({sample.parts[0].cuts}) "
                "is no brighter than its background, so it has no polarization to estimate. Check "
                "the position, the background or off_pulse."
            )
        factor = np.divide(2 * net, modulation, out=np.zeros(len(net)), where=modulation != 0)
        stokes = np.array([sample.column("q"), sample.column("u")])
        if not self._polarized_background:
            stokes *= inside
        shift = np.zeros(2)
        if leaked is not None:
            stokes -= leaked
            shift = leaked @ factor / net.sum()
        (q, u), covariance = ratio_of_sums(factor * stokes, net)
        if inside.sum() < _LEAST_EVENTS or not np.linalg.eigvalsh(covariance)[0] > 0:
            raise IXPEError(
                f"{self._observation.detectors[0].origin}: the {inside.sum()} events of the "
                f"aperture ({sample.parts[0].cuts}) are too few for an error. Widen the cuts."
            )
        if leaked is None:
            self._warn_of_leakage(factor / net.sum(), covariance)
        return replace(
            from_gaussian(name, float(q), float(u), covariance, ONE_SIGMA),
            counts=int(inside.sum()),
            background_counts=abs(float(signs[~inside].sum())),
            leakage=(float(shift[0]), float(shift[1])),
        )

    def _warn_of_leakage(self, event_weights: Array, covariance: Array) -> None:
        if self._off_centre_source_deg is None or self._ignored_leakage is None:
            return
        shift, (ra, dec) = self._ignored_leakage @ event_weights, self._off_centre_source_deg
        if shift @ np.linalg.solve(covariance, shift) > 1:
            warn(
                f"The aperture ({self._sample.parts[0].cuts.region.description}) is not centred on "
                f"the point source at RA {ra:.5f}, Dec {dec:.5f}, whose leakage shifts q and u by "
                "more than their error. Centre it there, or use mle(leakage=True, position=...)."
            )


def center_of(aperture: Aperture) -> tuple[float, float]:
    """RA and Dec of a circular aperture's centre."""
    return aperture._center_deg


def has_event_modulation(aperture: Aperture) -> bool:
    """Whether `Aperture.mle` has a modulation factor for each event."""
    return aperture._event_modulation is not None


def weighted_spectral_fit(aperture: Aperture) -> PolarizationResult:
    """The mission's standard analysis of the aperture; see `fit_weighted_spectra`."""
    checked = aperture.pcube(weighted=True)
    (q, u), covariance = fit_weighted_spectra(
        aperture._sample,
        aperture._w_mom(),
        aperture._weighted_responses(),
        aperture._polarized_background,
    )
    result = from_gaussian("weighted_fit", float(q), float(u), covariance, ONE_SIGMA)
    return replace(result, counts=checked.counts, background_counts=checked.background_counts)


def power_law_counts(aperture: Aperture, pivot_kev: float) -> float:
    """The counts of an E^-2 spectrum in the aperture's band and live time, ignoring the PSF.

    The spectrum is 1 photon / (keV cm^2 s) at `pivot_kev`.
    """
    sample, counts = aperture._sample, 0.0
    selected = sample.parts[0]
    channels = selected.cuts.channels
    for telescope, seconds in zip(sample.telescopes, selected.live_times_s, strict=True):
        response = telescope.response
        in_band = response.redistribution[:, channels.start : channels.stop].sum(axis=1)
        photons = (response.energies_kev / pivot_kev) ** -2 * np.diff(response.energy_edges_kev)
        counts += seconds * np.sum(photons * response.area_cm2 * in_band)
    return counts
