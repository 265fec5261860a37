"""Every Python block of the manual runs, in the order of its page, with no IXPEWarning."""

import re
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

from plugin_tests.manual.scenes import SCENES, first_fit

DOCS = Path(__file__).parents[2] / "docs"
BLOCK = re.compile(r"^ *```(?:python|py|pycon)\n(.*?)^ *```", re.S | re.M)
PAGES = [page for page in sorted(DOCS.glob("*.md")) if BLOCK.search(page.read_text())]
FIXTURES = {
    "archive-walkthrough": "calibration_pack",
    "particles": "calibration_pack",
    "threeml": "cluster",
}
# The page speaks of these warnings, which are true of its data.
TRUE_WARNINGS = {
    "archive-walkthrough": "The image .*(leaves its place|is off the model)|.*not describe the sp",
    "binaries": "ln L is far from Gaussian.*: binary.disk NH_1 [^;]*$",
}
# Chains and Monte Carlo runs are cut short.
SHORTER = {
    "by_mc(1000)": "by_mc(4)",
    "n_burn_in=500": "n_burn_in=4",
    "n_iterations=1000": "n_iterations=8",
    "(bayes, 1000": "(bayes, 8",
}
# What the page's last examples must have found.
CHECKS = {
    "archive-walkthrough": (
        "abs(summary['cenx3'].u - 0.035) < 0.015 and not check.can_bias_polarization"
    ),
    "estimators": "'phase' in ladder.relative_areas",
    "binaries": "states.constancy().p_value > 1e-3 and abs(summary['src'].q - 0.3) < 0.2",
    "faint-sources": "1e3 < seconds < 1e7",
    "pulsars": (
        "abs(spin.search.frequency - 29.57304) < 1e-5 and "
        "abs((tilt := geometry.parameters['obliquity']).value - 40) < 3.5 * tilt.error < 10"
    ),
    "extended-sources": "sky_map.to_table()['detected'].any()",
    "particles": "report.validation_error < 0.25",
    "threeml": "len(statistics) > 0 and bayes.results is not None",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run(page, request, tmp_path, monkeypatch):
    if page.stem in FIXTURES:
        request.getfixturevalue(FIXTURES[page.stem])
    if page.stem in TRUE_WARNINGS:
        warnings.filterwarnings("ignore", TRUE_WARNINGS[page.stem])
    if page.stem == "archive-walkthrough":
        (tmp_path / "01006501").symlink_to(
            request.getfixturevalue("reference_data") / "cenx3/01006501"
        )
    monkeypatch.setenv("SLURM_NTASKS", "3")
    monkeypatch.chdir(tmp_path)
    names, text = SCENES.get(page.stem, first_fit)() or {}, page.read_text()
    for block in BLOCK.finditer(text):
        code = block[1]
        for long, short in SHORTER.items():
            code = code.replace(long, short)
        # Blank lines put a traceback at the page's own line numbers.
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + code, str(page), "exec"), names)
    pyplot.close("all")
    if page.stem in CHECKS:
        assert eval(CHECKS[page.stem], names)
