"""Each notebook runs from top to bottom, and finds what it simulated."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from plugin_tests.archive_server import files_of, serving

FOLDER = Path(__file__).parents[2] / "example_fits"
EXECUTED = FOLDER.parent / "build" / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))

HELPER = """
def near(result, q, u):
    return abs(result.q - q) < 3.5 * result.q_error and abs(result.u - u) < 3.5 * result.u_error
"""
CHECKS = {
    "1_first_fit": """
assert near(summary["star"], 0.12, -0.06) and summary["star"].detected and check.passed
assert all(near(each, 0.12, -0.06) for each in by_energy["star"])
""",
    "2_joint_fit": """
for name, truth in [("NH_1", 0.5), ("index_2", -2.2)]:
    row = table.filter(like=name, axis=0).iloc[0]
    assert abs(row["joint", "value"] - truth) < 3.5 * row["joint", "error"], row
    assert row["joint", "error"] < row["IXPE alone", "error"], row
assert near(results.polarization_summary(joint)["blazar"], -0.05, 0.15)

# The notebook's own draw has a factor nearly 4 sigma high, so it is judged among five more.
pulls = []
for seed in range(2, 8):
    if seed > 2:
        np.random.seed(seed)
        xrt = DispersionSpectrumLike.from_function(
            "xrt", source_function=spectrum(0.5, 0.05, -2.2), response=response, exposure=10e3
        )
        xrt.set_active_measurements("0.5-10")
        ixpe = IXPELike("ixpe", simulate_observation(seen_by_ixpe, exposure=150e3, rng=seed))
        ixpe.use_effective_area_correction(0.7, 1.3, detectors="all")
        joint = JointLikelihood(model(spectrum(1, 0.03, -2)), DataList(ixpe, xrt))
        best_fit(joint)
    factors = joint.results.get_data_frame().filter(like="cons_du", axis=0)
    pulls.append((factors["value"] - 0.9) / factors["error"])
assert np.shape(pulls) == (6, 3) and np.abs(np.mean(pulls, axis=0)).max() < 3.5 / np.sqrt(6), pulls
assert 0.4 < np.std(pulls) < 2, pulls
""",
    "3_pulsar_in_nebula": """
low, high = summary["pulsar"].degree_interval
assert abs(summary["pulsar"].degree - 0.5) < 1.75 * (high - low) < 0.15
assert near(summary["nebula"], -0.2, 0.1) and steady.current_minimum - jl.current_minimum > 20
""",
    "4_extended_source": """
assert len(summary) > 3 and all(near(summary[name], *qu) for name, qu in true_stokes.items())
""",
    "5_faint_source": """
assert mdp99[True] < mdp99[False] and not best.detected
assert abs(posterior_summary["faint"].upper_limit / best.upper_limit - 1) < 0.25
""",
    "6_remnant": """
assert near(summary["remnant"], -0.15, 0) and check["polarization_sky"].p_value < 1e-10
assert sky_map.to_table()["detected"].any() and check_fit(ixpe).passed
""",
    "7_campaign": """
assert near(summary["binary"], 0.15, 0) and by_epoch.constancy().p_value > 0.01
soft, _, hard = by_state["binary"]
assert by_state.constancy().p_value < 1e-6 and near(soft, 0.05, 0) and near(hard, 0.25, 0)
""",
    "8_pulsar_search": """
assert abs(1 / spin.search.frequency - 4.797) < 1e-3 and spin.search.significance > 15
assert all(near(each, 0, 0) for each in binned["cenx3"]) and geometry.notes
""",
}
# The notebook tells of these, which are true of its real data.
TRUE_WARNINGS = {
    "8_pulsar_search": "leaves its place|is off the model|not describe the sp|to noise"
}


def test_notebooks_are_listed_checked_and_stored_without_output():
    assert [path.stem for path in NOTEBOOKS] == list(CHECKS)
    for path in NOTEBOOKS:
        assert path.name in (FOLDER / "README.md").read_text()
        cells = nbformat.read(path, 4).cells
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.fixture
def archive(reference_data, monkeypatch):
    with serving(files_of(reference_data / "cenx3/01006501")) as server:
        monkeypatch.setenv("THREEML_IXPE_ARCHIVE", server.url)
        yield


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_recovers_its_truth(path, request, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    if path.stem in TRUE_WARNINGS:
        request.getfixturevalue("archive")
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(HELPER + CHECKS[path.stem]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for warning in re.findall(r"IXPEWarning.*", "\n".join(o.get("text", "") for o in outputs)):
        assert re.search(TRUE_WARNINGS.get(path.stem, "^$"), warning)
    save_for_the_manual(notebook, path.name)


def save_for_the_manual(notebook, name):
    """Without the check, and without progress bars and 3ML's messages at import."""
    notebook.cells.pop()
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    EXECUTED.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, EXECUTED / name)
