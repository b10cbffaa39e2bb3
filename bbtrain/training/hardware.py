"""What `auto` means for the device, the precision, the batch and the processes, under Slurm too."""

import os
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from bbtrain.runtime.cores import usable_cores
from bbtrain.runtime.errors import InputError

LARGEST_BATCH_FACTOR = 8
_PRECISIONS = {"bf16": "bf16-mixed", "float32": "32-true"}


def trainer_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a `Trainer`, with each `auto` decided."""
    arguments, accelerator = dict(given), given.get("accelerator", "auto")
    # Never Apple's GPUs: they have no float64, which the lift and the filters need.
    cuda = accelerator != "cpu" and torch.cuda.is_available()
    if accelerator in ("cuda", "gpu") and not cuda:
        raise InputError(f"trainer.accelerator={accelerator}, but torch finds no GPU; give auto or cpu")
    arguments["accelerator"] = "cuda" if cuda else "cpu"
    precision = given.get("precision", "auto")
    if precision == "auto":
        precision = "bf16" if _has_bf16(cuda) else "float32"
    arguments["precision"] = _PRECISIONS.get(precision, precision)
    if (given.get("max_steps") or -1) < 0:
        arguments["max_steps"] = -1
    elif cuda:
        arguments.setdefault("deterministic", "warn")
    return arguments | _slurm_arguments(given)


def _slurm_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """The tasks of an `srun` are the processes of one run. Without srun, Lightning starts them itself."""
    tasks, nodes = (int(os.environ.get(f"SLURM_STEP_NUM_{name}", 0)) for name in ("TASKS", "NODES"))
    devices, plugins = given.get("devices", 1), list(given.get("plugins") or [])
    if not tasks or (tasks == 1 and devices != 1):
        return {"plugins": [*plugins, LightningEnvironment()] if "SLURM_NTASKS" in os.environ else plugins}
    if tasks % nodes or (isinstance(devices, int) and devices not in (-1, 1, tasks // nodes)):
        raise InputError(
            f"srun started {tasks} tasks on {nodes} nodes, which does not fit trainer.devices={devices}; "
            "give srun --ntasks-per-node, and leave trainer.devices out"
        )
    os.environ["SLURM_NTASKS_PER_NODE"] = str(tasks // nodes)  # Lightning refuses a bare --ntasks.
    devices = devices if isinstance(devices, list) else tasks // nodes
    return {"devices": devices, "num_nodes": nodes, "plugins": [*plugins, SLURMEnvironment()]}


def _has_bf16(cuda: bool) -> bool:
    if cuda:
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def describe_hardware(trainer: Trainer) -> dict[str, Any]:
    device = trainer.strategy.root_device
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    return {"device": name, "processes": trainer.world_size, "precision": trainer.precision}


def batch_factor(device: torch.device) -> int:
    """How many of a CPU's batches the device takes at once: one for each gigabyte of a GPU's memory."""
    if device.type != "cuda":
        return 1
    return max(1, min(LARGEST_BATCH_FACTOR, torch.cuda.get_device_properties(device).total_memory // 10**9))


def loader_workers(trainer: Trainer) -> int:
    """On a CPU the network takes nearly all the time, and a worker would only take a core from it."""
    has_own_cores = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1
    cores = usable_cores() // (1 if has_own_cores else trainer.num_devices)
    return max(0, min(12, cores - 1)) if trainer.strategy.root_device.type == "cuda" else cores // 8
