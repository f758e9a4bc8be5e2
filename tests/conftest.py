import os

# The suite runs on two CPU workers, outside any job, and must never reach the W&B service.
for _name in [name for name in os.environ if name.startswith(("SLURM_", "WANDB_"))]:
    del os.environ[_name]
os.environ.update(
    CUDA_VISIBLE_DEVICES="",
    OMP_NUM_THREADS="1",
    WANDB_ERROR_REPORTING="false",
    WANDB_MODE="offline",
)

from lightning_oqs.cli.process import tuning_process  # noqa: E402

with tuning_process():
    import pytest
    import torch
    from support.margins import SEED

    from lightning_oqs import run
    from lightning_oqs.results import result

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _own_folder_and_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(SEED)


@pytest.fixture(autouse=True)
def _no_unread_picture(request, monkeypatch):
    """Every run builds its figure. Rendering that takes as long as a small run, so few tests do."""
    if not request.node.get_closest_marker("renders"):
        for module in (run, result):
            monkeypatch.setattr(module, "save_png", lambda figure, path: None)
