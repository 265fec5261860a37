"""`best_fit`: the highest maximum of ln L, from any start."""

from dataclasses import replace

from astromodels import Model
from threeML import DataList, JointLikelihood
from threeML.minimizer.minimization import FitFailed
from tqdm.auto import tqdm

from threeml_ixpe.errors import Advice, IXPEError, warn
from threeml_ixpe.fitting.newton.minimizer import NewtonMinimization, is_plain_sum, objective_to_fit
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.fitting.review import rivals_of, rivals_text
from threeml_ixpe.fitting.search.maxima import Search
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.plugin.access import background_starts, live_plugins, refine_grids
from threeml_ixpe.plugin.ixpe_like import IXPELike

_LISTED = Advice(" polarization_summary(jl).rivals lists the best.", "")


def best_fit(jl: JointLikelihood) -> JointLikelihood:
    """Fit an analysis from any start values, and find the highest maximum of ln L.

    Normalizations are set from the data. Polarizations that depend on phase, time or energy are
    scanned for their side maxima, and a spectrum of several components gets several starts. Of
    equivalent solutions you get the one with a positive degree and angles within +-90 degrees. A
    rival maximum within 4 of ln L gives a warning.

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
    model = jl.likelihood_model
    with tqdm(desc="Fitting", unit=" steps", leave=False, delay=2, disable=None) as bar:
        objective = objective_to_fit(jl, list(model.free_parameters.values()))
        search = _search(jl, replace(objective, on_step=bar.update))
    if not isinstance(jl.minimizer_in_use, NewtonMinimization):
        with without_chatter():
            jl.set_minimizer(NewtonMinimization())
    for polarization in search.polarizations:
        polarization.centre_ranges()
    _fit(jl)
    if jl.minimizer is not None and objective.likelihoods:
        jl.minimizer.maxima = search.maxima
        if rivals := rivals_of(objective, model, search.maxima, jl.covariance_matrix):
            warn(f"{rivals_text(rivals)}{_LISTED}")
    return jl


def _search(jl: JointLikelihood, objective: Objective) -> Search:
    plugins, model = live_plugins(jl), jl.likelihood_model
    search = Search(objective, model)
    search.from_scratch([pair for plugin in plugins for pair in background_starts(plugin)])
    # The grids were chosen for the start values, on which the result must not depend.
    if search.is_needed and any([refine_grids(plugin) for plugin in plugins]):
        refined = objective_to_fit(jl, objective.parameters)
        earlier, search = search.maxima, Search(refined, model)
        search.from_maxima(earlier)
    return search


def _fit(jl: JointLikelihood) -> None:
    earlier = jl.results
    try:
        with without_chatter():
            jl.fit(quiet=True)
    except FitFailed as error:
        raise IXPEError(str(error)) from error
    except IndexError:
        if jl.results is earlier or jl.results.samples.size:
            raise
        warn(
            "So many parameters are unconstrained that none of 3ML's random samples lies within "
            "the bounds, and jl.results cannot be displayed. polarization_summary(jl) works. Fix "
            "the parameters that the data cannot measure."
        )


def joint_likelihood(model: Model, *plugins: IXPELike) -> JointLikelihood:
    """An analysis that keeps no record of its steps."""
    return JointLikelihood(model, DataList(*plugins), record=False)


def run_fit(analysis: JointLikelihood) -> bool:
    """Fit, and say whether that reached a maximum."""
    try:
        best_fit(analysis)
    except IXPEError as error:
        if not isinstance(error.__cause__, FitFailed):
            raise
        return False
    return True
