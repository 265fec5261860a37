"""The built package, the README's example and the manual's links."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

import threeml_ixpe
import threeml_ixpe.results

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "example_fits/README.md"]
NUMBER = re.compile(r"[-+]?\d+\.?\d*")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_the_wheel_installs_outside_the_checkout_and_runs_the_demo(tmp_path):
    unwanted = shutil.ignore_patterns(
        ".*", "__pycache__", "output", "*.egg-info", "build", "ixpe_demo", "ixpe_fit"
    )
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=unwanted)
    # The wheel is built from the sdist, so this checks both.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", source)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    assert f"-{threeml_ixpe.__version__}-" in wheel.name
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name}
    modules = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "threeml_ixpe").rglob("*.py*")
        if path.suffix in (".py", ".pyi")
    }
    assert packed == modules | {"threeml_ixpe/py.typed"} | {
        path.name for path in ROOT.glob("threeml_ixpe_*.py")
    }

    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    python = tmp_path / "env/bin/python"
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    # The dependencies are borrowed from this environment; its editable install is not.
    (site,) = (tmp_path / "env/lib").glob("python*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    home = tmp_path / "home"
    home.mkdir()
    environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
    environment |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS")}
    demo = run(tmp_path / "env/bin/threeml-ixpe", "demo", cwd=home, env=environment)
    assert "truth" in demo.stdout.lower()
    assert "warning:" not in demo.stderr
    assert (home / "ixpe_demo/demo.png").stat().st_size > 10_000
    assert list((site / "threeml_ixpe/likelihood/__pycache__").glob("*.nbi")), "kernels are cached"


def test_the_readmes_example_prints_what_the_readme_says(capsys):
    text = (ROOT / "README.md").read_text()
    code, shown = (re.search(rf"```{kind}\n(.*?)```", text, re.S)[1] for kind in ("python", "text"))
    exec(code, {})
    printed = capsys.readouterr().out[-len(shown) - 20 :]
    for line, found in zip(shown.splitlines()[::-1], printed.splitlines()[::-1], strict=False):
        assert NUMBER.sub("#", found).split() == NUMBER.sub("#", line).split()
        numbers = [list(map(float, NUMBER.findall(each))) for each in (found, line)]
        assert numbers[0] == pytest.approx(numbers[1], rel=0.01, abs=0.0011)
    assert len(printed.splitlines()) >= len(shown.splitlines()) > 5


def test_every_public_name_imports_and_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in threeml_ixpe.__all__:
        assert getattr(threeml_ixpe, name).__doc__
        assert re.search(rf"`{name}\b", reference), name
    listed = re.findall(
        r"(?m)^(?:   (?:results\.)?|\.\. py:\w+:: )(\w+)(?:\(.*)?$",
        (ROOT / "docs/api.rst").read_text(),
    )
    assert sorted(listed) == sorted({*threeml_ixpe.__all__, *threeml_ixpe.results.__all__})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ], target
