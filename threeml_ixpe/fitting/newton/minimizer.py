"""Newton steps as a 3ML minimizer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from astromodels import Parameter
from threeML import JointLikelihood
from threeML.minimizer.minimization import FitFailed, LocalMinimization, LocalMinimizer

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.fitting.newton.bounds import pinned_precisions, settled
from threeml_ixpe.fitting.newton.climbing import (
    TOLERANCE,
    ClimbResult,
    Maximum,
    climb,
    covariance_at,
)
from threeml_ixpe.fitting.newton.objective import Objective, OtherPart, parts_of
from threeml_ixpe.fitting.newton.profiles import Profile, internal_quantity, intervals_of
from threeml_ixpe.plugin.access import end_fit, live_plugins, start_fit
from threeml_ixpe.private_api import analysis_behind, internal_value
from threeml_ixpe.progress import progress
from threeml_ixpe.typing import Array


def is_plain_sum(analysis: JointLikelihood | None) -> bool:
    """Whether an analysis' ln L is just the sum of its plugins'."""
    own = getattr(type(analysis), "minus_log_like_profile", None)
    return own is JointLikelihood.minus_log_like_profile


def objective_to_fit(analysis: JointLikelihood, parameters: Sequence[Parameter]) -> Objective:
    """An analysis' ln L, after the checks that a fit of it starts with."""
    start_fit(analysis)
    return Objective(parameters, parts_of(analysis.data_list.values()))


def maximum_with_errors(
    objective: Objective, analysis: JointLikelihood | None, tolerance: float = TOLERANCE
) -> tuple[ClimbResult, Array]:
    """The nearest one, and the covariance there. With its `analysis`, the end is checked."""
    with progress("Fitting", unit=" steps") as bar:
        climbed = climb(replace(objective, on_step=bar.update), tolerance)
    if not np.isfinite(climbed.log_like):
        raise FitFailed("The model gives NaN or infinite rates at its start values.")
    if analysis is None:
        return climbed, covariance_at(objective, climbed)
    if live_plugins(analysis) and not climbed.has_converged:
        raise FitFailed(
            "The fit found no maximum. Fix the parameters that the data cannot measure, or narrow "
            "their bounds."
        )
    climbed = settled(objective, analysis.likelihood_model, climbed)
    pinned = pinned_precisions(objective, analysis.likelihood_model)
    end_fit(analysis)
    return climbed, covariance_at(objective, climbed, pinned)


class NewtonMinimizer(LocalMinimizer):
    """3ML makes one for each fit, and one more for each profile.

    Attributes
    ----------
    covariance : ndarray
        At the last maximum, whether or not 3ML asked for it.
    maxima : list of Maximum or None
        All that a search around this fit has found; None if there was none.
    notes : list of str
        What `best_fit` found amiss.
    """

    valid_setup_keys = ("ftol",)
    maxima: Sequence[Maximum] | None = None
    notes: Sequence[str] = ()

    def _setup(self, setup_dict: dict[str, float] | None) -> None:
        self._tolerance = (setup_dict or {}).get("ftol", TOLERANCE)

    def _make_objective(self) -> tuple[Objective, JointLikelihood | None]:
        """With the analysis whose fit this is; None for a profile."""
        analysis, parameters = analysis_behind(self.function), list(self.parameters.values())

        def log_like() -> float:
            return -float(self.function(*map(internal_value, parameters)))

        if not is_plain_sum(analysis):
            return Objective(parameters, [OtherPart(log_like)]), None
        if len(parameters) == len(analysis.likelihood_model.free_parameters):
            return objective_to_fit(analysis, parameters), analysis
        log_like()  # This sets the parameters that the profile holds.
        return Objective(parameters, parts_of(analysis.data_list.values())), None

    def _minimize(self) -> tuple[list[float], float]:
        objective, analysis = self._make_objective()
        climbed, self.covariance = maximum_with_errors(objective, analysis, self._tolerance)
        # 3ML evaluates the best fit again, and demands this value to the last bit.
        return climbed.values.tolist(), float(self.function(*climbed.values))

    def _compute_covariance_matrix(self, best_fit_values: Sequence[float]) -> Array:
        return self.covariance

    def _get_errors(self) -> dict[str, tuple[float, float]]:
        with progress("Computing errors", unit=" steps") as bar:
            objective = replace(self._make_objective()[0], on_step=bar.update)
            quantities = map(internal_quantity, self.parameters.values())
            profiles = [Profile(objective, self.covariance, quantity) for quantity in quantities]
            offsets = intervals_of(profiles, 1.0) - [[profile.value] for profile in profiles]
        highest = max(profile.highest for profile in profiles)
        if highest > 0.1:
            warn(
                f"ln L is {highest:.1f} higher near this fit, so its errors are off. Call best_fit."
            )
        return dict(zip(self.parameters, map(tuple, offsets.tolist()), strict=True))


class NewtonMinimization(LocalMinimization):
    """A 3ML minimizer that takes damped Newton steps, with IXPE's derivatives from one pass.

    Like Minuit it finds the nearest maximum; `best_fit` finds the highest, and uses this. Other
    plugins can be in the fit, and are differentiated numerically. ``setup(ftol=...)`` sets the
    expected gain in ln L at which it stops, 1e-4 by default.

    Examples
    --------
    >>> jl.set_minimizer(NewtonMinimization())
    >>> parameters, statistics = jl.fit(quiet=True)
    """

    def __init__(self) -> None:
        # The base class insists on a name from 3ML's own list, which is left as it is.
        super().__init__("minuit")
        self._options: dict[str, float] = {}

    @property
    def name(self) -> str:
        """As 3ML logs it."""
        return "NEWTON"

    def setup(self, **options: float) -> None:
        """Set the tolerance.

        Parameters
        ----------
        **options
            Only `ftol`, the expected gain in ln L at which a fit stops.

        Examples
        --------
        >>> NewtonMinimization().setup(ftol=1e-6)
        """
        if set(options) - {"ftol"} or not options.get("ftol", 1) > 0:
            raise IXPEError(f"The one option is ftol, a positive number; got {options}.")
        self._options = options

    def get_instance(
        self,
        function: Callable[..., float],
        parameters: Mapping[str, Parameter],
        verbosity: int = 0,
    ) -> NewtonMinimizer:
        """Make the minimizer of one fit. 3ML calls this.

        Parameters
        ----------
        function : callable
            -ln L, of the parameters' internal values.
        parameters : mapping from path to Parameter
        verbosity : int

        Returns
        -------
        threeML.minimizer.minimization.LocalMinimizer

        Examples
        --------
        >>> minimizer = NewtonMinimization().get_instance(
        ...     jl.minus_log_like_profile, model.free_parameters
        ... )
        """
        return NewtonMinimizer(function, parameters, verbosity, self._options)
