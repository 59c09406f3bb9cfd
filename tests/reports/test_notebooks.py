"""The notebooks run, and show what their text says they show."""

import json
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[2] / "notebooks"
SHOWN = {
    "1-decode-a-sniff-log.ipynb": ["inconclusive", "transaction_report", "Decrypted"],
    "2-post-mortem.ipynb": ["fell silent", "application/vnd.plotly.v1+json", "utts.link.restart"],
    "3-conformance.ipynb": ["site.no-lpg", "was authorised for LPG", "FAIL"],
    "4-other-protocols.ipynb": ["asist", "xnova", "tokenbus", "modbus", "###[ ", "11 03 00 6b 00 03 76 87"],
}


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The name of a kernel that is this interpreter, whatever others are installed."""
    folder = tmp_path / "kernels" / "under-test"
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(
        json.dumps({"argv": command, "display_name": "", "language": "python"})
    )
    for variable in "JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR":
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(FOLDER.parent))
    return folder.name


def test_every_notebook_is_run():
    assert sorted(path.name for path in FOLDER.glob("*.ipynb")) == list(SHOWN)


@pytest.mark.parametrize("name", SHOWN)
def test_a_notebook_is_stored_clean_and_runs(name, kernel, tmp_path):
    notebook = nbformat.read(FOLDER / name, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    NotebookClient(notebook, kernel_name=kernel, timeout=300).execute(cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert [text for text in SHOWN[name] if text not in json.dumps(outputs)] == []
