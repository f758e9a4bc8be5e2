"""The tutorials, in a real Jupyter kernel and at a reduced size."""

import nbformat
import pytest
from nbclient import NotebookClient
from support.running import ROOT

TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.ipynb"))
# What follows the cell of parameters, and what must hold at the end.
REDUCED = {
    "first-model": ("small, large, end = [1, 2], [2, 2], 0.01", "miss < 0.02"),
    "phase-diagram": (
        "small, large, detunings, drives, large_detunings = 2, 3, [0, 2], [0.25, 0.5], [0]",
        "grid.zz_1[1, 0] < 0 < grid.zz_1[1, 1] and big.columns['spins'] == 3",
    ),
    "atom-array": ("radius, end = 1, 0.03", "abs(lost[-1] / emitted - 1) < 0.1"),
    "error-bars": (
        "shape, end = [1, 3], 0.3",
        "abs(fine.array('x').values - exact).max() < tolerance < 1 - exact[-1].max()",
    ),
}


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_it_runs_and_shows_its_progress_its_tables_and_its_pictures(path, monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook, (smaller, claim) = nbformat.read(path, 4), REDUCED[path.stem]
    stored = [sorted(output.data) for output in outputs_of(notebook) if "data" in output]
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", ()))
    parameters.source += f"\n{smaller}"
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {claim}"))
    NotebookClient(notebook, timeout=300).execute()
    outputs = outputs_of(notebook)
    assert [sorted(output.data) for output in outputs if "data" in output] == stored
    assert any("cpu: t = " in output.get("text", "") for output in outputs)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
