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

import pytest  # noqa: E402
import torch  # noqa: E402
from support.margins import SEED  # noqa: E402

from lightning_oqs.cli.process import tune_process  # noqa: E402

torch.set_num_threads(1)
tune_process()


@pytest.fixture(autouse=True)
def _own_folder_and_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(SEED)
