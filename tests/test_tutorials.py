"""The tutorials, in a real Jupyter kernel and at a reduced size.

Each check takes the notebook's variables that its arguments name, as they are at the end.
"""

import inspect
import pickle
from pathlib import Path

import nbformat
import numpy as np
import pytest
import qutip
from nbclient import NotebookClient
from support.curves import assert_moves_like
from support.margins import below
from support.oracle import embed, qutip_model
from support.running import ROOT

from lightning_oqs import to_qutip

pytestmark = pytest.mark.slow

TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.ipynb"))


def check_first_model(check, result, miss, times):
    below(miss, 0.02, "the miss that the tutorial prints")
    for found, shape in ((check, [1, 2]), (result, [2, 2])):
        system = {
            "lattice": {"shape": shape},
            "hamiltonian": [{"op": "ZZ", "strength": 0.3}, {"op": "X", "strength": 1.0}],
            "jumps": [{"op": "-", "rate": 1.0}],
            "initial": "-z",
        }
        (hamiltonian, jumps, rho), size = qutip_model(system), np.prod(shape)
        each_z = [embed("Z", [site], size) for site in range(size)]
        exact = qutip.mesolve(hamiltonian, rho, times, jumps, e_ops=each_z).expect
        assert_moves_like(found.array("z").values, np.transpose(exact), 0.02, f"Z on {shape}")


def rydberg_ring(size, detuning, coupling):
    """The steady ⟨Z⟩, and the connected ⟨ZZ⟩ of neighbours."""
    strengths = {"N": -detuning, "X": 0.5, "NN": coupling}
    system = {
        "lattice": {"shape": [size], "periodic": True},
        "hamiltonian": [{"op": op, "strength": value} for op, value in strengths.items()],
        "jumps": [{"op": "-", "rate": 1.0}],
        "initial": "-z",
    }
    rho = qutip.steadystate(*qutip_model(system)[:2])
    z, zz = qutip.expect([embed("Z", [0], size), embed("ZZ", [0, 1], size)], rho)
    return z, zz - z**2


def check_phase_diagram(neighbours, found, uncertainty, true_coupling):
    below(abs(found - true_coupling), 5 * uncertainty, "the coupling")
    assert uncertainty < 0.25
    table = neighbours[["sz", "zz"]].to_dataframe()
    found, exact = table[["sz", "zz"]].values, [rydberg_ring(2, *point) for point in table.index]
    all_down = [-1, 0]  # Every search starts there.
    assert_moves_like([all_down, *found], [all_down, *exact], 0.04, "Z and ZZ")


def check_atom_array(system, result, lost, emitted, middle, angles):
    below(abs(lost[-1] / emitted - 1).item(), 0.1, "excitations lost against photons emitted")
    # Atoms that decay on their own would keep that balance too, but stay uncorrelated.
    hamiltonian, jumps, rho = to_qutip(system)
    pair = embed("XX", [0, middle], system.size)
    (exact,) = qutip.mesolve(hamiltonian, rho, result.times, jumps, e_ops=[pair]).expect
    assert_moves_like(result.values[f"xx_0_{middle}"], exact, 0.004, "XX")
    at_first = 3 / 8 / np.pi * system.size * np.sin(angles) ** 2
    assert result.array("far").values[0] == pytest.approx(at_first, abs=1e-4)
    assert result.values["along_g2"][0] == pytest.approx(2 - 2 / system.size, abs=1e-4)


def check_error_bars(fine, exact, tolerance):
    assert tolerance < 1 - exact[-1].max()
    assert_moves_like(fine.array("x").values, exact, tolerance, "X")


# What follows the cell of parameters, and what must hold at the end.
REDUCED = {
    "first-model": ("small, large, end = [1, 2], [2, 2], 0.5", check_first_model),
    "phase-diagram": (
        "atoms = small = 2\ndetunings, couplings, true_coupling = [0, 1.5], [0.5, 1.5], 1.1\n"
        "rough = {'accuracy': 0.1, 'steady': {'tolerance': 0.03}}\n"
        "rough['solver'] = {'measurement_samples': 256}",
        check_phase_diagram,
    ),
    "atom-array": ("radius, end = 1, 0.04", check_atom_array),
    "error-bars": ("shape, end = [1, 3], 0.5", check_error_bars),
}


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_it_runs_and_shows_its_progress_its_tables_and_its_pictures(path, monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook, (smaller, check) = nbformat.read(path, 4), REDUCED[path.stem]
    stored = [sorted(output.data) for output in outputs_of(notebook) if "data" in output]
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", ()))
    parameters.source += f"\n{smaller}"
    names = ", ".join(inspect.signature(check).parameters)
    save = f"import pickle\nwith open('variables', 'wb') as file: pickle.dump([{names}], file)"
    notebook.cells.append(nbformat.v4.new_code_cell(save))
    NotebookClient(notebook, timeout=600).execute()
    check(*pickle.loads(Path("variables").read_bytes()))
    outputs = outputs_of(notebook)
    assert [sorted(output.data) for output in outputs if "data" in output] == stored
    assert any("cpu: t = " in output.get("text", "") for output in outputs)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
