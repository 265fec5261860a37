"""Many time bins, and many observations."""

import time

from threeML import DataList, JointLikelihood

from benchmarks.speed import scenes
from threeml_ixpe import (
    IXPELike,
    best_fit,
    check_fit,
    polarization_in_bins,
    polarization_summary,
    simulate_observation,
)
from threeml_ixpe.io import fits_tables


def _timed(call, *arguments, **options):
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def _loaded_and_fitted(root, n_events):
    fits_tables._plain_values.cache_clear()
    model = scenes.make_model("point", scenes.shares(n_events)[0] / 2, q=0, u=0)
    plugin = scenes.make_plugin(scenes.observation_folder(root, "point", n_events), "point")
    return best_fit(JointLikelihood(model, DataList(plugin)))


def time_bins(root, with_peer):
    polarization_in_bins(_loaded_and_fitted(root, 16e3), time=2)
    for n_events in (1e6, 1e7):
        scenes.observation_folder(root, "point", n_events)
        analysis, whole = _timed(_loaded_and_fitted, root, n_events)
        bins = _timed(polarization_in_bins, analysis, time=100)[1]
        print(
            f"{n_events:.0e} events: loading and fitting {whole:.1f} s, 100 time bins "
            f"{bins:.1f} s; ratio {bins / whole:.1f}",
            flush=True,
        )


def _campaign_seconds(observations, with_own):
    model = scenes.make_model("point", 0.01, q=0, u=0)
    plugins = [IXPELike(f"obs{number}", data) for number, data in enumerate(observations)]
    for plugin in plugins if with_own else ():
        plugin.use_own_parameters(*model.src.spectrum.main.shape.free_parameters.values())
    analysis, fit = _timed(lambda: best_fit(JointLikelihood(model, DataList(*plugins))))
    return fit, _timed(polarization_summary, analysis)[1], _timed(check_fit, analysis)[1]


def observations(root, with_peer):
    truth, starts = scenes.make_model("point", 0.05), [2e8 + 1e6 * number for number in range(20)]
    drawn = [
        simulate_observation(truth, good_times=(start, start + scenes.EXPOSURE_S), rng=number)
        for number, start in enumerate(starts)
    ]
    _campaign_seconds(drawn[:2], True)
    for with_own in (False, True):
        two, twenty = (_campaign_seconds(drawn[:count], with_own) for count in (2, 20))
        steps = zip(("fit", "summary", "check"), two, twenty, strict=True)
        print(
            f"2 and 20 observations, {'own spectra' if with_own else 'one spectrum'}:",
            ", ".join(f"{name} {few:.2f} and {many:.2f} s" for name, few, many in steps),
            f"; ratio {sum(twenty) / sum(two):.1f}",
            flush=True,
        )
