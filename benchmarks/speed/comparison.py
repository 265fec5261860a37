"""One evaluation, and a whole fit, beside the baselines and LeakageLib."""

import statistics
import time

from threeML import DataList, JointLikelihood

from benchmarks.speed import baselines, peer, scenes
from threeml_ixpe import best_fit
from threeml_ixpe.io import fits_tables

# Label, scene, events, and what is stepped.
_CASES = [
    ("Point source", "point", 16e3, "spectrum"),
    ("Point source", "point", 1e6, "spectrum"),
    ("Extended source", "disk", 1e6, "spectrum"),
    ("Phase-dependent flux and polarization", "pulsar", 1e6, "spectrum"),
    ("Blur step", "point", 1e6, "blur"),
    ("Position step", "point", 1e6, "position"),
    ("Position step of a disk", "disk", 1e6, "position"),
    ("Point source with a solar background", "sunlit", 1e6, "spectrum"),
]


def _our_step(plugin, model, scene, stepped):
    if stepped == "blur":
        plugin.use_psf_blur()
        return scenes.stepper(plugin, model.ixpe_blur, size=0.01)
    if stepped == "position":
        parameter = model.src.spatial_shape.lat0 if scene == "disk" else model.src.position.dec
        parameter.free = True
        return scenes.stepper(plugin, parameter, size=1e-6)
    main = model.src.spectrum.main
    if scene == "pulsar":
        turned = main.polarization.angle.SteadyRotationAngle.angle0
        return scenes.stepper(
            plugin, main.Powerlaw.K.TabulatedProfile.K, main.Powerlaw.index, turned
        )
    return scenes.stepper(plugin, main.Powerlaw.index, main.polarization.Q.Constant.k)


def _ready(root, scene, n_events):
    folder = scenes.observation_folder(root, scene, n_events)
    plugin, model = (
        scenes.make_plugin(folder, scene),
        scenes.make_model(scene, scenes.shares(n_events)[0]),
    )
    plugin.set_model(model)
    return folder, plugin, model


def evaluations(root, with_peer):
    print("| One evaluation | Events | Ours, ms | NumPy, ms | LeakageLib, ms | LeakageLib / ours |")
    print("| --- | --- | --- | --- | --- | --- |")
    for label, scene, n_events, stepped in _CASES:
        folder, plugin, model = _ready(root, scene, n_events)
        steps = [_our_step(plugin, model, scene, stepped)]
        if with_peer and stepped != "position":
            steps.append(peer.stepper(peer.make_fitter(folder, scene, stepped == "blur")))
        # In turns, since the machine's speed drifts.
        rounds = [[scenes.seconds_per_call(step, 0.3, least=1) for step in steps] for _ in range(7)]
        ours, *theirs = map(statistics.median, zip(*rounds, strict=True))
        cells = [label, f"{plugin.get_number_of_data_points():,}", f"{1e3 * ours:.3g}", "", "", ""]
        if scene in ("point", "disk") and stepped == "spectrum":
            cells[3] = f"{1e3 * scenes.seconds_per_call(baselines.numpy_sum(plugin)):.3g}"
        if theirs:
            cells[4:] = f"{1e3 * theirs[0]:.4g}", f"{theirs[0] / ours:.0f}"
        print("| " + " | ".join(cells) + " |", flush=True)


def memory_bound(root, with_peer):
    _, plugin, model = _ready(root, "point", 1e7)
    ours = scenes.seconds_per_call(_our_step(plugin, model, "point", "spectrum"), 2.0)
    reading = scenes.seconds_per_call(baselines.reading_loop(plugin), 2.0)
    print(
        f"{plugin.get_number_of_data_points():,} events: {1e3 * ours:.2f} ms an evaluation, "
        f"{1e3 * reading:.2f} ms to read the columns; ratio {ours / reading:.2f}"
    )
    print("Packed multiplications in the sum, by register:", baselines.vector_instructions())


def _our_fit(folder, n_events):
    model = scenes.make_model("point", scenes.shares(n_events)[0] / 2, q=0, u=0)
    likelihood = best_fit(JointLikelihood(model, DataList(scenes.make_plugin(folder, "point"))))
    row = likelihood.results.get_data_frame().loc["src.spectrum.main.polarization.Q.Constant.k"]
    return f"{len(model.free_parameters)} parameters, q = {row['value']:.4f} +- {row['error']:.4f}"


def files_to_errors(root, with_peer):
    # A small fit first, so that imports and compilation stay out of the figure.
    _our_fit(scenes.observation_folder(root, "point", 16e3), 16e3)
    folder = scenes.observation_folder(root, "point", 1e6)
    times = []
    for _ in range(5):
        fits_tables._plain_values.cache_clear()  # Each run meets the files for the first time.
        start = time.perf_counter()
        outcome = _our_fit(folder, 1e6)
        times.append(time.perf_counter() - start)
    ours, spread = statistics.median(times), f"{min(times):.2f} to {max(times):.2f}"
    print(f"From files to errors, ours: {ours:.2f} s ({spread}; {outcome})", flush=True)
    if with_peer:
        peer.load()
        start = time.perf_counter()
        with peer.quietly():
            result = peer.make_fitter(folder, "point").fit()
        theirs = time.perf_counter() - start
        q, sigma = result.params["q", "src"], result.sigmas["q", "src"]
        print(
            f"LeakageLib: {theirs:.1f} s ({len(result.best_params)} parameters, "
            f"q = {q:.4f} +- {sigma:.4f}); ratio {theirs / ours:.0f}"
        )
