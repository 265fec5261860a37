"""`best_fit`: the highest maximum of ln L, from any start."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from astromodels import Model
from threeML import DataList, JointLikelihood
from threeML.minimizer.minimization import FitFailed

from threeml_ixpe.errors import Advice, IXPEError, Message, warn
from threeml_ixpe.fitting.fitted import Fitted
from threeml_ixpe.fitting.newton.bounds import bounds_notes
from threeml_ixpe.fitting.newton.climbing import TOLERANCE, Maximum
from threeml_ixpe.fitting.newton.minimizer import (
    NewtonMinimization,
    is_plain_sum,
    maximum_with_errors,
    objective_to_fit,
)
from threeml_ixpe.fitting.newton.objective import Objective, parts_of
from threeml_ixpe.fitting.review import rivals_of, rivals_text
from threeml_ixpe.fitting.search.maxima import Search
from threeml_ixpe.fitting.search.normalizations import free_normalizations, set_normalizations
from threeml_ixpe.fitting.search.observations import starts_by_observation
from threeml_ixpe.fitting.verification import SHORTFALL, Findings, examine
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.plugin.access import (
    background_starts,
    forget_caches,
    live_plugins,
    notes_on_shared_events,
    refine_grids,
)
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.progress import progress

_LISTED = Advice(" polarization_summary(jl).rivals lists the best.", "")
_MOST_ATTEMPTS, _SAMPLES = 4, 5000
# An easy fit may end on a step that gains this much, if that moves no internal value further.
_EASY_GAIN, _EASY_STEP = 0.3, 0.1


def best_fit(jl: JointLikelihood) -> JointLikelihood:
    """Fit an analysis from any start values, and find the highest maximum of ln L.

    Normalizations are set from the data. Polarizations that depend on phase, time or energy are
    scanned for their side maxima, and a spectrum for its continua, lines and edges. Of equivalent
    solutions you get the one with a positive degree and angles within +-90 degrees.

    The fit then checks itself. It warns of a rival maximum within 4 of ln L, a parameter on a
    bound, a spectrum that is grossly misfitted, and errors that the profile of ln L does not
    confirm. Ctrl-C leaves the model as it was given.

    Parameters
    ----------
    jl : JointLikelihood
        It may hold other instruments too. It is left as its own ``fit()`` leaves it, with
        `NewtonMinimization` as its minimizer.

    Returns
    -------
    JointLikelihood
        The same one.

    Examples
    --------
    >>> from threeML import DataList, JointLikelihood
    >>> jl = best_fit(JointLikelihood(model, DataList(IXPELike("ixpe", data))))
    >>> polarization_summary(jl)["src"].detected
    True
    """
    if not isinstance(jl, JointLikelihood):
        raise IXPEError(
            f"best_fit takes a JointLikelihood, as in best_fit(JointLikelihood(model, "
            f"DataList(plugin))); got {type(jl).__name__}."
        )
    if not is_plain_sum(jl):
        raise IXPEError(
            f"{type(jl).__name__} has a likelihood of its own, which best_fit cannot search. Use "
            "jl.set_minimizer(NewtonMinimization()) and jl.fit()."
        )
    for note in notes_on_shared_events(live_plugins(jl)):
        warn(note)
    # The search visits values at which a model overflows, and leaves them again.
    with _interruptible(jl), np.errstate(all="ignore"):
        try:
            search = _reach_maximum(jl)
            verify_fit(jl, search)
        except IXPEError as error:
            if not (isinstance(error.__cause__, FitFailed) and _fit_with_minuit(jl)):
                raise
        else:
            _warn_of_rivals(jl, search)
    return jl


@contextmanager
def _interruptible(jl: JointLikelihood) -> Iterator[None]:
    """Ctrl-C leaves the model as it was given."""
    given = Objective(list(jl.likelihood_model.free_parameters.values()), [])
    values = given.values()
    try:
        yield
    except KeyboardInterrupt:
        given.move_to(values)
        forget_caches(jl)
        raise


def _reach_maximum(jl: JointLikelihood) -> Search:
    objective = objective_to_fit(jl, list(jl.likelihood_model.free_parameters.values()))
    with progress("Searching", unit=" steps") as bar:
        search = _search(jl, replace(objective, on_step=bar.update))
    if not isinstance(jl.minimizer_in_use, NewtonMinimization):
        with without_chatter():
            jl.set_minimizer(NewtonMinimization())
    _finish(jl, search)
    return search


def _finish(jl: JointLikelihood, search: Search) -> None:
    for polarization in search.polarizations:
        polarization.centre_ranges()
    _fit(jl)
    # The fit may have shown that a plugin's cache cannot be trusted.
    search.objective = replace(search.objective, parts=parts_of(jl.data_list.values()))
    if jl.minimizer is not None and search.objective.likelihoods:
        search.replace_best()
        jl.minimizer.maxima = search.maxima


def _warn_of_rivals(jl: JointLikelihood, search: Search) -> None:
    if jl.minimizer is not None and search.objective.likelihoods:
        model, covariance = jl.likelihood_model, jl.covariance_matrix
        if rivals := rivals_of(search.objective, model, search.maxima, covariance):
            warn(f"{rivals_text(rivals)}{_LISTED}")


def verify_fit(
    jl: JointLikelihood, search: Search | None = None, *, is_stand_in: bool = False
) -> None:
    """Check a fit that has just ended, improve it if need be, and warn of what remains.

    A spectrum that `is_stand_in` was not the user's choice, so its misfit is only noted.
    """
    if jl.minimizer is None or not live_plugins(jl):
        return
    model = jl.likelihood_model
    if search is None:
        search = Search(objective_to_fit(jl, list(model.free_parameters.values())), model)
        search.maxima = list(jl.minimizer.maxima or ())
    with progress("Checking the fit", unit=" steps") as bar:
        search.objective = replace(search.objective, on_step=bar.update)
        for attempts_left in reversed(range(_MOST_ATTEMPTS)):
            findings = examine(search.objective, model, jl.minimizer.covariance)
            if not (attempts_left and _found_higher(search, findings)):
                break
            _finish(jl, search)
    jl.minimizer.notes = list(map(Message, findings.messages()))
    warned = replace(findings, misfits=[]) if is_stand_in else findings
    for note in [*warned.messages(), *bounds_notes(search.objective)]:
        warn(note)


def _found_higher(search: Search, findings: Findings) -> bool:
    """If so, the parameters are left there."""
    objective = search.objective
    fitted = Maximum(objective.log_like(), objective.values())
    if findings.higher is not None:
        objective.move_to(findings.higher.values)
        search.climb_and_keep()
    elif findings.misfits:
        search.try_harder()
    if not search.maxima or search.maxima[0].log_like < fitted.log_like + SHORTFALL / 2:
        objective.move_to(fitted.values)
        return False
    objective.move_to(search.maxima[0].values)
    return True


def _fit_with_minuit(jl: JointLikelihood) -> bool:
    """From where Newton's steps did not settle. Say whether Minuit did."""
    if not np.isfinite(objective_to_fit(jl, []).log_like()):
        return False
    try:
        with without_chatter():
            jl.set_minimizer("minuit")
        _fit(jl)
    except IXPEError:
        return False
    warn(
        "Newton's steps found no maximum, so Minuit ended this fit, and its errors may be far off. "
        "Fix the parameters that the data cannot measure, or narrow their bounds."
    )
    return True


def _search(jl: JointLikelihood, objective: Objective) -> Search:
    plugins, model = live_plugins(jl), jl.likelihood_model
    search = Search(objective, model)
    backgrounds = [pair for plugin in plugins for pair in background_starts(plugin)]
    if has_own := any(objective.only([pair.own]).parameters for pair in objective.own_pairs):
        search.from_starts(
            starts_by_observation(
                objective, model, lambda part: Search(part, model).from_scratch(backgrounds)
            )
        )
    else:
        search.from_scratch(backgrounds)
    # The grids were chosen for the start values, on which the result must not depend.
    if (search.is_needed or has_own) and any([refine_grids(plugin) for plugin in plugins]):
        refined = replace(objective_to_fit(jl, objective.parameters), on_step=objective.on_step)
        earlier, search = search, Search(refined, model)
        search.continue_from(earlier)
    return search


def _fit(jl: JointLikelihood) -> None:
    earlier, free = jl.results, Objective(list(jl.likelihood_model.free_parameters.values()), [])
    # 3ML drops half of its samples for each parameter on a bound.
    n_pinned = np.sum(free.values() == free.bounds)
    n_samples = int(_SAMPLES * 2 ** np.clip(n_pinned - 3, 0, 5))
    try:
        with without_chatter():
            jl.fit(quiet=True, n_samples=n_samples)
    except FitFailed as error:
        raise IXPEError(str(error)) from error
    except IndexError:
        if jl.results is earlier or jl.results.samples.size:
            raise
        warn(
            "So many parameters are unconstrained or on a bound that none of 3ML's random samples "
            "lies within the bounds, and jl.results cannot be displayed. polarization_summary(jl) "
            "works. Fix the parameters that the data cannot measure."
        )


def joint_likelihood(model: Model, *plugins: IXPELike) -> JointLikelihood:
    """An analysis that keeps no record of its steps."""
    return JointLikelihood(model, DataList(*plugins), record=False)


def run_fit(analysis: JointLikelihood) -> bool:
    """Fit without `verify_fit`, as for one of many, and say whether that reached a maximum."""
    try:
        _warn_of_rivals(analysis, _reach_maximum(analysis))
    except IXPEError as error:
        if not isinstance(error.__cause__, FitFailed):
            raise
        return False
    return True


def fit_without_results(model: Model, *plugins: IXPELike, is_easy: bool = False) -> Fitted | None:
    """As `run_fit`, for a bin: building 3ML's results would take as long as its fit.

    It `is_easy` if thousands of counts measure fluxes, bends and polarizations alone. The rates are
    nearly linear in those, so the information is the Hessian, and a short step is exact.
    """
    analysis = joint_likelihood(model, *plugins)
    objective = objective_to_fit(analysis, list(model.free_parameters.values()))
    search, tolerance = Search(objective.as_linear(), model), _EASY_GAIN
    if is_easy and not search.is_needed:
        set_normalizations(objective, free_normalizations(objective, model), [])
    else:
        search, tolerance = _search(analysis, objective), TOLERANCE
    try:
        climbed, covariance = maximum_with_errors(search.objective, analysis, tolerance)
        if tolerance > TOLERANCE and np.abs(covariance @ climbed.gradient).max() > _EASY_STEP:
            covariance = maximum_with_errors(search.objective, analysis)[1]
    except FitFailed:
        return None
    if search.maxima:
        search.replace_best()
        if rivals := rivals_of(search.objective, model, search.maxima, covariance):
            warn(rivals_text(rivals))
    return Fitted(model, search.objective.parameters, covariance, None, plugins)
