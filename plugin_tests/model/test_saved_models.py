"""`read_model`, on saved models that were edited or spoiled."""

import pytest

from plugin_tests.builders import point_model
from threeml_ixpe import IXPEError
from threeml_ixpe.model.reading import read_model


@pytest.fixture
def saved(tmp_path):
    point_model(norm=0.1, q=0.3, u=-0.2).save(str(tmp_path / "model.yml"))
    return tmp_path / "model.yml"


@pytest.mark.parametrize(
    "rewritten",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("# modèle\n\n" + text.replace("value: 0.3\n", "value: 3e-1  # q\n")).encode(),
    ],
    ids=["crlf", "bom", "utf-16", "comments"],
)
def test_a_saved_model_reads_the_same_as_editors_leave_it(saved, rewritten):
    expected = read_model(saved).to_dict_with_types()
    saved.write_bytes(rewritten(saved.read_text()))
    assert read_model(saved).to_dict_with_types() == expected


@pytest.mark.parametrize(
    ("spoiled", "cause"),
    [
        (lambda text: "", "holds no astromodels model"),
        (lambda text: "<html>404</html>", "holds no astromodels model"),
        (lambda text: text + text, "given twice"),
        (lambda text: text.replace("  ", "\t"), "not valid YAML"),
        (lambda text: text.replace("Powerlaw:", "Powerlow:"), "Powerlow"),
        (lambda text: text.replace("value: 0.3\n", "value: 0,3\n"), "0,3"),
        (lambda text: text.replace("polarization:", "polarisation:"), "polarisation"),
    ],
)
def test_a_spoiled_model_names_the_file_and_the_cause(saved, spoiled, cause):
    saved.write_text(spoiled(saved.read_text()))
    with pytest.raises(IXPEError, match=rf"model.yml.*{cause}"):
        read_model(saved)
