"""How much work a device is given at once."""

from functools import cache
from typing import NamedTuple

import torch


class ChunkSizes(NamedTuple):
    """Limits on one pass through a network.

    Attributes:
        tokens: Samples times spins, in a pass that may keep its activations for a gradient.
        floats: The size of the largest array, in a pass that does not.
    """

    tokens: int
    floats: int


# On a CPU the arrays of a chunk should stay near the cache.
_CPU = ChunkSizes(tokens=2**17, floats=2**22)
# A GPU wants few launches, so there a chunk may fill a good part of the memory. At the default
# width a token keeps about 4 kB, and about a dozen of the largest arrays are alive at once.
_BYTES_PER_TOKEN = 2**15
_BYTES_PER_FLOAT = 2**7
_ASSUMED_MEMORY = 2**34


@cache
def chunk_sizes(device: torch.device) -> ChunkSizes:
    """From the total memory, not the free one, so that a resumed run has the same chunks."""
    if device.type == "cpu":
        return _CPU
    memory = _ASSUMED_MEMORY
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    return ChunkSizes(memory // _BYTES_PER_TOKEN, memory // _BYTES_PER_FLOAT)
