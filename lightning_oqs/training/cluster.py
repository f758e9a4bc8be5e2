"""What torchrun and SLURM have started, and going back into SLURM's queue."""

import logging
import os
import subprocess
from typing import NamedTuple

from lightning_fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

log = logging.getLogger(__name__)

_SCONTROL_SECONDS = 30


class Launch(NamedTuple):
    """The processes that were started for this run, under the names of the trainer's arguments."""

    devices: int = 1
    num_nodes: int = 1


def launched() -> Launch:
    if TorchElasticEnvironment.detect() or not is_slurm_task():
        return Launch(_count("LOCAL_WORLD_SIZE"), _count("GROUP_WORLD_SIZE"))
    nodes = _count("SLURM_NNODES")
    return Launch(max(1, _count("SLURM_NTASKS") // nodes), nodes)


def is_slurm_task() -> bool:
    """Whether srun started this process. A job's script has the same variables, but runs once."""
    is_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    return "SLURM_PROCID" in os.environ and not is_script and SLURMEnvironment.detect()


def requeue() -> None:
    """Ask SLURM to run this job again."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=_SCONTROL_SECONDS)
    except (OSError, subprocess.SubprocessError) as error:
        log.warning("SLURM did not requeue job %s (%s); submit it again.", job, error)
    else:
        log.info("Requeued job %s.", job)


def _count(variable: str) -> int:
    return int(os.environ.get(variable, "1"))
