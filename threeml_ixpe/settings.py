"""`Settings`: the choices that turn event files into a plugin or an aperture."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from astromodels.functions.function import Function

from threeml_ixpe.data.aspect import screened_times
from threeml_ixpe.data.events import Observation, channel_range
from threeml_ixpe.data.phases import PhaseSource
from threeml_ixpe.data.ranges import as_phase_ranges, as_time_ranges
from threeml_ixpe.data.selection import Cuts
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.dither import NOMINAL_DITHER_ARCSEC
from threeml_ixpe.instrument.response_files import ResponseChoice
from threeml_ixpe.instrument.telescope import Telescope, build_telescopes
from threeml_ixpe.io.event_files.reading import DataLike, read_observation
from threeml_ixpe.io.source_region import make_region
from threeml_ixpe.model.polarization import DEGREE_UNITS
from threeml_ixpe.quantities import check_switch
from threeml_ixpe.typing import (
    AngleLike,
    Array,
    DurationLike,
    EnergyRange,
    PositionLike,
    Ranges,
    RegionLike,
    TimeRanges,
)

#: Of time times phase, over which a varying model is averaged.
MAX_CELLS = 2**16
_INSTEAD = {
    "background": "The background is fitted in the region's outskirts, so it needs no file or "
    "annulus: keep radius wide. For its shape, pass background_spectrum.",
    "gray_filter": "For your own response files, pass responses.",
    "dead_time": "For your own live time, pass exposure.",
    "align": "For your own offsets, call fix_pointing_offsets.",
    "screen_aspect": "For your own good times, pass time_ranges.",
    "particle_weights": "For a threshold, pass particle_cut.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The keywords of `IXPELike`, which explains them. `Aperture` and the commands share them."""

    # Which events
    center: PositionLike | None = None
    radius: AngleLike | None = None
    region: RegionLike | None = None
    energy_range: EnergyRange = (2, 8)
    detectors: Iterable[int] | None = None
    exposure: DurationLike | None = None
    phase: PhaseSource | None = None
    time_ranges: TimeRanges | None = None
    phase_ranges: Ranges | None = None
    screen_aspect: bool = True
    particle_cut: str | float | None = None
    # The instrument
    psf: str = "auto"
    leakage: bool | float | None = None
    wings: bool | None = None
    dead_time: bool | None = None
    gray_filter: bool | None = None
    responses: ResponseChoice = None
    position_angles: Mapping[int, AngleLike] | None = None
    dither: AngleLike = NOMINAL_DITHER_ARCSEC
    # The likelihood
    align: bool = True
    background: bool = True
    solar_background: bool | None = None
    uneven_background: bool | None = None
    background_spectrum: Function | None = None
    particle_spectrum: Function | None = None
    background_per_detector: bool = False
    particle_weights: bool = True
    event_modulation: bool = True
    variable_sources: str | Iterable[str] = ()
    time_bins: int | None = None
    phase_bins: int | None = None
    degree_unit: str = "auto"

    def __post_init__(self) -> None:
        if self.degree_unit not in DEGREE_UNITS:
            raise IXPEError(f"degree_unit must be one of {DEGREE_UNITS}; got {self.degree_unit!r}.")
        for axis, n in self.bins.items():
            if n is not None and not (isinstance(n, int | np.integer) and n > 0):
                raise IXPEError(f"{axis}_bins must be a positive whole number; got {n!r}.")
            if (n or 0) > MAX_CELLS:
                raise IXPEError(f"{axis}_bins may be at most {MAX_CELLS:,}; got {n}.")
        for switch in (own.name for own in fields(self) if own.type in (bool, bool | None)):
            check_switch(switch, getattr(self, switch), _INSTEAD.get(switch, ""))
        names = self.variable_sources
        names = (
            tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
        )
        if not all(isinstance(name, str) and name.isidentifier() for name in names):
            raise IXPEError(
                'variable_sources takes the names of point sources, such as "src" or '
                f'["src", "other"]; got {self.variable_sources!r}.'
            )
        object.__setattr__(self, "variable_sources", names)
        # Before any file is read.
        channel_range(self.energy_range), as_phase_ranges(self.phase_ranges)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """From those of a call's arguments that are settings."""
        return cls(**{name: arguments[name] for name in SETTING_NAMES if name in arguments})

    @property
    def bins(self) -> dict[str, int | None]:
        """The numbers of cells that were asked for, by axis."""
        return {"time": self.time_bins, "phase": self.phase_bins}

    def read(self, data: DataLike) -> Observation:
        """The chosen DUs' events, with any column of phases."""
        columns = [self.phase] if isinstance(self.phase, str) else []
        return read_observation(
            data, detectors=self.detectors, exposure=self.exposure, columns=columns
        )

    def times(self, observation: Observation) -> tuple[Array | None, Array | None]:
        """The time ranges to keep, and those of lost aspect, of which it warns."""
        times = as_time_ranges(self.time_ranges, observation)
        return times, screened_times(observation, times) if self.screen_aspect else None

    def cuts(self, observation: Observation) -> Cuts:
        """In place, energy, time and phase."""
        region = make_region(
            observation, center=self.center, radius=self.radius, region=self.region
        )
        (times, lost), phases = self.times(observation), as_phase_ranges(self.phase_ranges)
        return Cuts(region, channel_range(self.energy_range), times, phases, lost)

    def telescopes(self, observation: Observation) -> tuple[Telescope, ...]:
        """The instrument for each DU."""
        return build_telescopes(
            observation,
            psf=self.psf,
            leakage=self.leakage,
            wings=self.wings,
            uneven_background=self.uneven_background if self.background else False,
            gray_filter=self.gray_filter,
            responses=self.responses,
            position_angles=self.position_angles,
            dither=self.dither,
        )


SETTING_NAMES = tuple(field.name for field in fields(Settings))
