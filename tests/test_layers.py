import re

import pytest
from support import ROOT

LAYERS = ["physics", "ansatz", "estimators", "training", "front"]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_only_upwards(layer):
    banned = [f"lightning_oqs.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]] + ["qutip"]
    banned += [] if layer == "training" else ["pytorch_lightning", "wandb"]
    banned += ["lightning_oqs.physics"] if layer == "ansatz" else []
    for path in (ROOT / "lightning_oqs" / layer).rglob("*.py"):
        imported = re.findall(
            r"^\s*(?:from|import) ([\w.]+)", path.read_text("utf-8"), re.MULTILINE
        )
        assert not [name for name in imported if name.startswith(tuple(banned))], path
