import os

import pytest
import torch

# The suite runs on two workers, and must never reach the W&B service.
os.environ.update(OMP_NUM_THREADS="1", WANDB_ERROR_REPORTING="false", WANDB_MODE="offline")
os.environ.pop("WANDB_API_KEY", None)
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _own_folder_and_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
