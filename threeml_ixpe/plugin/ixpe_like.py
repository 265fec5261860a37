"""`IXPELike`: the adapter between 3ML and the likelihood."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from astromodels import Model, Parameter
from astromodels.functions.function import Function
from threeML.plugin_prototype import PluginPrototype

from threeml_ixpe.data.phases import PhaseSource
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.dither import NOMINAL_DITHER_ARCSEC
from threeml_ixpe.instrument.response_files import ResponseChoice
from threeml_ixpe.io.event_files.reading import DataLike
from threeml_ixpe.likelihood import corrections
from threeml_ixpe.likelihood.components.background import (
    Background,
    ParticleBackground,
    PhotonBackground,
    SolarBackground,
)
from threeml_ixpe.likelihood.components.variability import SHARE_PRIOR, share_key
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.loading import load_dataset, narrowed_dataset
from threeml_ixpe.model.checks import (
    check_fittable,
    check_fitted_model,
    check_order,
    check_tables_reach,
)
from threeml_ixpe.model.dependencies import ModelStructure, rejoin_unpickled
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.model.view import ModelView
from threeml_ixpe.plugin.alignment import Alignment, estimate_offsets
from threeml_ixpe.plugin.binding import idle_constraint
from threeml_ixpe.plugin.corrections import CorrectionMethods
from threeml_ixpe.plugin.description import Description, describe
from threeml_ixpe.plugin.nuisance import Nuisance
from threeml_ixpe.plugin.own_parameters import OwnChoices, pairs_of, pass_on_priors, tethers_of
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.settings import Settings
from threeml_ixpe.simulation.replica import draw_replica
from threeml_ixpe.typing import (
    AngleLike,
    Array,
    DurationLike,
    EnergyRange,
    PositionLike,
    RandomLike,
    Ranges,
    RegionLike,
    TimeRanges,
)


class IXPELike(PluginPrototype, CorrectionMethods):
    """One IXPE observation, with all its detector units (DUs), as an unbinned 3ML likelihood.

    Each event is weighed by its position, angle, energy, time or phase, modulation factor and
    particle character (Dinsmore & Romani 2025). Backgrounds are fitted as nuisance parameters.

    Parameters
    ----------
    name : str
        A Python identifier; nuisance parameters start with it.
    data : path, list of paths or Observation
        An observation folder, its `event_l2` folder, event files, or loaded events.
    center : (ra, dec) in degrees or SkyCoord, optional
        Of the circle that is fitted; by default the target in the header.
    radius : float or Quantity, optional
        Arcsec; by default 200, within any extraction region that the files record. Keep it wide:
        the outskirts measure the background.
    region : path or `regions` object, optional
        A DS9 or CIAO region in place of the circle.
    energy_range : (float, float)
        keV; the channels whose centre lies inside.
    detectors : sequence of int, optional
        By default all that are found.
    psf : {"auto", "sky", "round", "caldb"}
        "auto" is the sky-calibrated PSF if the calibration pack is there and the roll is known,
        else its built-in mean over azimuth, "round"; for a simulation, the PSF it was drawn with.
        With no attitude file, the roll is taken from the Sun if the image bears that out.
        "caldb" is ixpeobssim's profile, whose wings are too weak for real data.
    leakage : bool or float, optional
        Model polarization leakage, with its amplitude fitted under a prior of 1.05 +- 0.12; by
        default on, or as a simulation was drawn. A number fixes the amplitude.
    wings : bool, optional
        Fit the level of the PSF's wings and their growth with energy, under priors.
    dead_time : bool, optional
        Let the live time follow the count rate. False spreads the dead time evenly.
    align : bool
        Move the model onto an image that is clearly off, and say so; False only warns.
    screen_aspect : bool
        Drop the times at which the image has left its place, with their exposure, and say so.
    gray_filter : bool, optional
        Use the gray-filter responses; by default only for a simulation drawn with them.
    exposure : float or Quantity, optional
        Each DU's live time in seconds, in place of the header's.
    phase : callable, str or Ephemeris, optional
        A function from mission seconds to cycles, a column name, or an ephemeris.
    time_ranges : (start, stop), a list of such, a GTI file or a table, optional
        Mission seconds, MJDs, ISO dates or astropy Times, on the clock of the events.
    phase_ranges : (start, stop) or a list of such, optional
        Cycles; a range may wrap past 1.
    variable_sources : str or sequence of str
        The names of point sources whose flux is to follow their own measured light curves. Their
        spectra then give the mean flux.
    time_bins, phase_bins : int, optional
        The grid over which a varying model is averaged; by default as fine as the model needs.
    responses : "caldb", list of paths, or mapping from DU to paths, optional
        HEASARC's $CALDB, or unweighted on-axis ARF, MRF, RMF and vignetting files. By default
        those that ixpeobssim installs, by date.
    position_angles : mapping from DU to degrees, optional
        For the sky PSF, in place of the attitude files' PADYN.
    dither : float or Quantity
        The dither's amplitude in arcsec, for the vignetting and, with no map, the exposure.
    background : bool
        False leaves the backgrounds out, for simulations that have none.
    solar_background : bool, optional
        Look for solar flares and the sunlit glow, and fit them with their own q and u.
    uneven_background : bool, optional
        Let the steady background rise toward the detector's edge, and differ between the DUs at
        low energy. Like `solar_background`, `wings` and `dead_time` it is on by default, except
        for a simulation whose simulator lacks the effect.
    background_spectrum, particle_spectrum : astromodels function, optional
        The shape in measured keV; its free parameters become nuisance parameters. By default a
        smooth curve with three coefficients over 2-8 keV.
    background_per_detector : bool
        Give each DU its own background shapes as well as its own rates.
    particle_weights : bool
        Use the files' particle character or `BKG_TAG`, if there is no `particle_cut`.
    particle_cut : {"dimarco", "dimarco-standard", "dimarco-late", "flag", "none"} or float
        Drop likely particles: by the cut of Di Marco et al. 2023, by `BKG_TAG` and the archive's
        flag, or from this particle character up. The default is "flag" for files that have
        `BKG_TAG` and no particle character, and otherwise "none".
    event_modulation : bool
        Give each event its own modulation factor, from `W_NN` or else `W_MOM`, and each background
        its own distribution of that weight. False uses the mean factor of each channel.
    degree_unit : {"auto", "percent", "fraction"}
        How to read a `LinearPolarization` degree. "auto" reads a number as percent and a function
        as a fraction, as other 3ML plugins do.
    rng : Generator or int, optional
        The randomness of `get_simulated_dataset`.

    Examples
    --------
    >>> from threeML import DataList, JointLikelihood
    >>> ixpe = IXPELike("ixpe", data, energy_range=(2, 6))
    >>> jl = JointLikelihood(model, DataList(ixpe))
    >>> parameters, statistics = jl.fit(quiet=True)
    """

    # A new kind of background is added here; see likelihood/components/background.py.
    _background_kinds: ClassVar[Sequence[type[Background]]] = (
        PhotonBackground,
        SolarBackground,
        ParticleBackground,
    )
    # By component, the points in each energy bin, where they are not to be chosen for the model.
    _energy_parts: Mapping[str, int] = MappingProxyType({})

    def __init__(
        self,
        name: str,
        data: DataLike,
        *,
        center: PositionLike | None = None,
        radius: AngleLike | None = None,
        region: RegionLike | None = None,
        energy_range: EnergyRange = (2, 8),
        detectors: Iterable[int] | None = None,
        psf: str = "auto",
        leakage: bool | float | None = None,
        wings: bool | None = None,
        dead_time: bool | None = None,
        align: bool = True,
        screen_aspect: bool = True,
        gray_filter: bool | None = None,
        exposure: DurationLike | None = None,
        phase: PhaseSource | None = None,
        time_ranges: TimeRanges | None = None,
        phase_ranges: Ranges | None = None,
        variable_sources: str | Iterable[str] = (),
        time_bins: int | None = None,
        phase_bins: int | None = None,
        responses: ResponseChoice = None,
        position_angles: Mapping[int, AngleLike] | None = None,
        dither: AngleLike = NOMINAL_DITHER_ARCSEC,
        background: bool = True,
        solar_background: bool | None = None,
        uneven_background: bool | None = None,
        background_spectrum: Function | None = None,
        particle_spectrum: Function | None = None,
        background_per_detector: bool = False,
        particle_weights: bool = True,
        particle_cut: str | float | None = None,
        event_modulation: bool = True,
        degree_unit: str = "auto",
        rng: RandomLike = None,
    ) -> None:
        settings = Settings.among(locals())
        _check_name(name)
        observation = settings.read(data)
        dataset = load_dataset(observation, settings)
        # What the dataset has taken in may not be fit to pickle.
        origin = data, settings
        settings = replace(settings, phase=None, region=None, detectors=None)
        self._set_up(name, dataset, settings, Alignment(observation, bool(align)), rng)
        self._awaited_sources: Iterable[str] = settings.variable_sources
        self._origin: tuple[DataLike, Settings] | None = origin
        self._span_s: Array | None = observation.detectors[0].good_times[[0, -1], [0, 1]]

    def _set_up(
        self,
        name: str,
        dataset: Dataset,
        settings: Settings,
        alignment: Alignment,
        rng: RandomLike,
        has_priors: bool = True,
    ) -> None:
        super().__init__(name, {})
        self._dataset, self._settings, self._alignment = dataset, settings, alignment
        self._rng = np.random.default_rng(rng)
        kinds = self._background_kinds if settings.background else ()
        self._backgrounds = [kind(dataset, settings) for kind in kinds if kind.is_in(dataset)]
        self._numbers = dataset.detector_numbers
        parameters = {
            key: p
            for background in self._backgrounds
            for key, p in background.start_parameters.items()
        }
        self._priors = dict(dataset.telescopes[0].priors)
        self._priors |= {share_key(source): SHARE_PRIOR for source in settings.variable_sources}
        parameters |= corrections.parameters_under(self._priors)
        parameters |= corrections.correction_parameters(tuple(self._numbers))
        for background in self._backgrounds:
            self._priors |= background.priors
        # The first model must have these. Later ones may not, as when 3ML tests for a source.
        self._awaited_sources, self._awaits_assigned = (), False
        self._own = OwnChoices(name)
        self._assigned: str | None = None
        chosen = [key for background in self._backgrounds for key in background.chosen_keys]
        self._nuisance = Nuisance(name, parameters, chosen, has_priors)
        # False once the model has shown that it depends on something other than parameters.
        self._trusts_cache = True
        self._checked_values: dict[str, float] = {}
        self._model: Model | None = None
        self._built: tuple[Likelihood, ModelStructure, Any] | None = None
        self._is_copy = self._is_excluded = False
        # A subset may well lie beyond a table that reaches its observation.
        self._origin = self._span_s = None

    def _offspring(
        self, name: str, dataset: Dataset, is_replica: bool, has_priors: bool = True
    ) -> "IXPELike":
        _check_name(name)
        child = object.__new__(type(self))
        alignment = self._alignment.inherited(is_replica)
        child._set_up(name, dataset, self._settings, alignment, self._rng.spawn(1)[0], has_priors)
        keys = self._nuisance if is_replica else [*self._optional_keys(), *self._priors]
        inherited = [key for key in keys if key in child._nuisance]
        child._nuisance.inherit(self._nuisance, inherited, shares_models=is_replica)
        child._trusts_cache, child._assigned = self._trusts_cache, self._assigned
        child._own = self._own.inherited(name, self._model, self._nuisance)
        if self.tag is not None:
            child.tag = self.tag
        return child

    def _optional_keys(self) -> list[str]:
        """Of the parameters that are off until the user asks for them."""
        stokes_keys = [key for background in self._backgrounds for key in background.stokes_keys]
        keys = [*corrections.correction_parameters(tuple(self._numbers)), *stokes_keys]
        return [key for key in keys if key not in self._priors]

    def _view(self, model: Model, nuisance: Nuisance) -> "IXPELike":
        """The same events under other parameters, to be read without disturbing this plugin."""
        view = object.__new__(type(self))
        view.__dict__.update(vars(self), _model=model, _nuisance=nuisance, _built=None)
        view._alignment = self._alignment.inherited(is_replica=False)
        view._checked_values = {}
        return view

    # What it holds

    @property
    def likelihood_model(self) -> Model | None:
        """The model that the plugin was last given."""
        return self._model

    @property
    def degree_unit(self) -> str:
        """How a `LinearPolarization` degree is read; see the class."""
        return self._settings.degree_unit

    @property
    def is_excluded(self) -> bool:
        """Whether `exclude_from_fit` has taken the plugin out of fits."""
        return self._is_excluded

    @property
    def dataset(self) -> Dataset:
        """The selected events and the instrument. Its members may change between releases."""
        return self._dataset

    # What 3ML calls

    @property
    def nuisance_parameters(self) -> dict[str, Parameter]:
        """The backgrounds' and the calibration's parameters, and any correction's, by name."""
        return {} if self._is_excluded else self._nuisance.in_use()

    def update_nuisance_parameters(self, new_nuisance_parameters: Mapping[str, Parameter]) -> None:
        """Use your own `Parameter` objects in place of the plugin's of the same names.

        Parameters
        ----------
        new_nuisance_parameters : mapping from name to Parameter
            Those that it leaves out stay as they are.

        Examples
        --------
        >>> from astromodels import Parameter
        >>> blur = Parameter("ixpe_blur", 3.0, min_value=0, max_value=10)
        >>> ixpe.update_nuisance_parameters({"ixpe_blur": blur})
        """
        if not isinstance(new_nuisance_parameters, Mapping):
            raise IXPEError("Give a dictionary of Parameters by name, like nuisance_parameters.")
        self._nuisance.replace(new_nuisance_parameters)
        self._built = None

    @with_checked_switches
    def exclude_from_fit(self, flag: bool = False) -> None:
        """Take the plugin out of fits, or put it back.

        Parameters
        ----------
        flag : bool
            With True, it adds no ln L, events or parameters.

        Examples
        --------
        >>> ixpe.exclude_from_fit(True)
        >>> ixpe.get_log_like()
        0.0
        """
        self._is_excluded = bool(flag)
        if flag:
            self._nuisance.leave_model()
        else:
            self._nuisance.return_to_model()

    def use_own_parameters(self, *parameters: Parameter | str) -> None:
        """Fit this observation's own values of some parameters of the model; the rest stay shared.

        Each becomes a nuisance parameter, such as `may_own_src_main_Powerlaw_K`, with the value,
        bounds and prior of the model's. It can be fixed, or linked to another plugin's. The model's
        parameter serves all other plugins. If there are none, a fit leaves it at the mean of the
        observations' values with an error that means nothing, and a chain leaves it to its prior.

        Parameters
        ----------
        *parameters : Parameter or str
            Of spectra and polarizations, or their paths.

        Examples
        --------
        >>> ixpe.use_own_parameters(model.src.spectrum.main.Powerlaw.K)
        >>> model.ixpe_own_src_main_Powerlaw_K.free
        True
        """
        self._own.add(parameters)
        if self._model is not None:
            self._own.prepare(self._model, self._nuisance)
            self._nuisance.install_own()
            self._built = None

    def assign_to_source(self, source_name: str) -> None:
        """See only this source of the model, as 3ML's other plugins do.

        Parameters
        ----------
        source_name : str

        Examples
        --------
        >>> ixpe.assign_to_source("src")
        """
        if not isinstance(source_name, str):
            raise IXPEError(f"assign_to_source takes a name; got {type(source_name).__name__}.")
        if self._model is not None:
            _check_source(source_name, self._model)
        self._assigned, self._awaits_assigned = source_name, self._model is None
        self._built = None
        if self._model is not None:
            self._alignment.align(self._likelihood, self._nuisance)

    def set_model(self, likelihood_model_instance: Model) -> None:
        """Use this model, and move it onto the image if that is clearly off.

        `JointLikelihood` and `BayesianAnalysis` call this themselves.

        Parameters
        ----------
        likelihood_model_instance : Model
            Nuisance parameters of this plugin's name that it holds are kept.

        Examples
        --------
        >>> ixpe.set_model(model)
        """
        self._bind(likelihood_model_instance)
        self._alignment.align(self._likelihood, self._nuisance)

    def _bind(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise IXPEError(f"The model must be an astromodels Model; got {type(model).__name__}.")
        check_fittable(model)
        if missing := [name for name in self._awaited_sources if name not in model.point_sources]:
            raise IXPEError(
                f"variable_sources names {missing[0]!r}, but the model's point sources are "
                f"{list(model.point_sources)}. Name one of those."
            )
        if self._span_s is not None and self.tag is None:
            check_tables_reach(model, self._span_s, ModelView(source=self._assigned))
        if self._awaits_assigned:
            _check_source(str(self._assigned), model)
        self._own.prepare(model, self._nuisance)
        self._model, self._built = model, None
        self._awaited_sources, self._awaits_assigned = (), False
        self._nuisance.join(model)
        pass_on_priors(model, self._nuisance)
        if self._is_excluded:
            self._nuisance.leave_model()
        self._checked_values = self._nuisance.free_values()

    @property
    def _likelihood(self) -> Likelihood:
        """Of the current model; it is built anew if sources, functions or links have changed."""
        if self._model is None:
            raise IXPEError(
                f"Plugin {self.name} has no model yet. Make a JointLikelihood, or call set_model."
            )
        if self._built is None:
            return self._build()
        likelihood, structure, tag = self._built
        if tag is self.tag and not structure.changed():
            return likelihood
        check_fittable(self._model)
        likelihood = self._build()
        self._alignment.check_edits(likelihood, self._nuisance)
        return likelihood

    def _build(self) -> Likelihood:
        self._built = None
        likelihood = Likelihood(
            self._dataset,
            self._model,
            self._backgrounds,
            self._nuisance,
            self._priors,
            tag=self.tag and (self.tag[0].name, *self.tag[1:]),
            degree_unit=self._settings.degree_unit,
            bins={**self._settings.bins, **self._energy_parts},
            view=ModelView(pairs_of(self._model, self._nuisance), self._assigned),
        )
        self._built = likelihood, ModelStructure(self._model, self._nuisance.values()), self.tag
        return likelihood

    def _check_held_by_model(self) -> None:
        if left_out := self._nuisance.left_out():
            raise left_out_error(self.name, self._nuisance[left_out[0]].name)

    def _check_result(self) -> None:
        """Refuse a fit that used stale values, and warn of where it ended."""
        likelihood = self._likelihood
        if stale := likelihood.refresh():
            self._trusts_cache = False
            raise IXPEError(
                f"{', '.join(stale)} changed although none of its parameters did, so the fit used "
                "stale values. A function there depends on something else, such as a global "
                "variable. The plugin now evaluates the whole model at every step: fit again."
            )
        check_fitted_model(likelihood.model)
        self._alignment.check_position_frame(likelihood, self._nuisance)
        likelihood.check_resolution()

    def _end_fit(self) -> None:
        self._checked_values = self._nuisance.free_values()
        self._nuisance.note_fit()
        self._alignment.follow_edits(self._likelihood, self._nuisance)
        check_order(self._model)
        self._check_result()

    def get_log_like(self) -> float:
        """ln L at the current parameter values, as samplers ask for it.

        Returns
        -------
        float
            Measured from a constant that depends on the selected events alone.

        Examples
        --------
        >>> before = ixpe.get_log_like()
        >>> model.src.spectrum.main.Powerlaw.K.value = 0.05
        >>> ixpe.get_log_like() > before
        True
        """
        if self._is_excluded:
            return 0.0
        likelihood = self._likelihood
        if not self._trusts_cache:
            likelihood.refresh()
        return self._alignment.log_like(likelihood, self._nuisance)

    def inner_fit(self) -> float:
        """ln L, as minimizers ask for it. Nuisance parameters are left to them.

        Returns
        -------
        float

        Examples
        --------
        >>> ixpe.inner_fit() == ixpe.get_log_like()
        True
        """
        if self._is_excluded:
            return 0.0
        log_like = self.get_log_like()
        self._check_held_by_model()
        for tether in tethers_of(self._model, self._likelihood.view):
            log_like -= 0.5 * float(tether.residual()[0]) ** 2 / len(tether.owns)
        return log_like + idle_constraint(self._nuisance.binding, self._model)

    def get_number_of_data_points(self) -> int:
        """Count the events in the fit.

        Returns
        -------
        int

        Examples
        --------
        >>> ixpe.get_number_of_data_points() > 1000
        True
        """
        if self._is_excluded:
            return 0
        # 3ML asks for this just once, as it builds the results of a fit or a chain. Those can be
        # read with no further call to this package, so they are checked now.
        if self._checked_values and not self._nuisance.left_out():
            now = self._nuisance.free_values()
            n_moved = sum(value != self._checked_values.get(key) for key, value in now.items())
            if n_moved > len(now) / 2:
                self._end_fit()
        return len(self._dataset.selected.events)

    def get_simulated_dataset(
        self, new_name: str | None = None, *, rng: RandomLike = None
    ) -> "IXPELike":
        """Draw new events from the current model, with the same cuts.

        Track weights and particle characters are distributed as in the data.

        Parameters
        ----------
        new_name : str, optional
            By default this plugin's name with "_sim".
        rng : Generator or int, optional
            By default the plugin's own.

        Returns
        -------
        IXPELike

        Examples
        --------
        >>> ixpe.get_simulated_dataset(rng=1).name
        'ixpe_sim'
        """
        if rng is None and self._is_copy:
            # Engines all receive the same state, and would otherwise all draw the same events.
            self._rng, self._is_copy = np.random.default_rng(), False
        generator = self._rng if rng is None else np.random.default_rng(rng)
        # A null model that was fitted before a correction was freed has no value for it.
        unfitted = [key for key in self._nuisance.never_fitted() if key in self._optional_keys()]
        parent = self._view(self._model, self._nuisance.without(unfitted)) if unfitted else self
        dataset = draw_replica(parent._likelihood, generator)
        replica = parent._offspring(new_name or f"{self.name}_sim", dataset, is_replica=True)
        replica._model, replica._is_excluded = self._model, self._is_excluded
        return replica

    def __getstate__(self) -> dict[str, Any]:
        parameters = list(self._nuisance.values())
        loose = None if self._model is None else (sky_sources(self._model), parameters)
        return vars(self) | {"_built": None, "_is_copy": True, "_origin": None, "loose": loose}

    def __setstate__(self, state: dict[str, Any]) -> None:
        loose = state.pop("loose")
        self.__dict__.update(state)
        if loose is not None:
            rejoin_unpickled(self._model, *loose)
            self._nuisance.follow_unpickled()

    def estimate_pointing_offsets(
        self, model: Model | None = None
    ) -> dict[int, tuple[float, float]]:
        """Fix each DU's offset where the model best matches its image, within 74 arcsec.

        Unlike the automatic alignment, this also takes small offsets and weak evidence.

        Parameters
        ----------
        model : Model, optional
            By default the one already set. Its positions and shapes matter, but not its fluxes.

        Returns
        -------
        dict
            For each DU, image minus model toward east and north, in arcsec.

        Examples
        --------
        >>> east, north = ixpe.estimate_pointing_offsets(model)[1]
        """
        if model is not None and model is not self._model:
            self._bind(model)
        offsets = estimate_offsets(self._likelihood)
        self.fix_pointing_offsets(offsets)
        return offsets

    # Parts and descriptions

    def subset(
        self,
        name: str,
        *,
        energy_range: EnergyRange | None = None,
        time_ranges: TimeRanges | None = None,
        phase_ranges: Ranges | None = None,
    ) -> "IXPELike":
        """Make a plugin of those events that also pass further cuts.

        It keeps this one's corrections and alignment, and gets backgrounds of its own.

        Parameters
        ----------
        name : str
        energy_range, time_ranges, phase_ranges : optional
            As for `IXPELike`.

        Returns
        -------
        IXPELike

        Examples
        --------
        >>> soft = ixpe.subset("soft", energy_range=(2, 4))
        """
        dataset = narrowed_dataset(self._dataset, energy_range, time_ranges, phase_ranges)
        return self._offspring(name, dataset, is_replica=False)

    def expected_counts(self) -> dict[str, float]:
        """Count the events that the current model expects from each component.

        Returns
        -------
        dict
            The keys are "source.component", "background", and "solar" and "particles" if present.

        Examples
        --------
        >>> list(ixpe.expected_counts())
        ['src.main', 'background', 'particles']
        """
        return {name: float(n.sum()) for name, n in self._likelihood.expected_counts().items()}

    def _description(self) -> Description:
        likelihood = None if self._model is None else self._likelihood
        return describe(self.name, self._dataset, self._settings, self._nuisance, likelihood)

    def __repr__(self) -> str:
        return f"<IXPELike {self.name}: {len(self._dataset.selected.events)} events>"

    def __str__(self) -> str:
        return self._description().as_text()

    def _repr_html_(self) -> str:
        return self._description().as_html()

    def display(self) -> None:
        """Show the files, exposure, counts, responses, PSF and weights in use.

        Examples
        --------
        >>> ixpe.display()
        IXPELike ixpe: observation simulated, ...
        """
        from IPython.display import display

        display(self._description())


def left_out_error(plugin_name: str, parameter_name: str) -> IXPEError:
    """For an analysis whose model lacks one of the plugin's free parameters."""
    return IXPEError(
        f"The model does not hold {parameter_name}, so this analysis cannot fit it: the model has "
        f"since been given to another plugin, or {plugin_name} was changed. Make a new "
        "JointLikelihood or BayesianAnalysis, or give each analysis its own clone_model(model)."
    )


def _check_source(name: str, model: Model) -> None:
    if name not in (names := [source.name for source in sky_sources(model)]):
        raise IXPEError(f"assign_to_source names {name!r}, but the model has {names}. Name one.")


def _check_name(name: str) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or name.lower() == "total":
        raise IXPEError(
            f"A plugin's name must be a Python identifier other than 'total', such as 'ixpe'; got "
            f"{name!r}. The call is IXPELike(name, data)."
        )
