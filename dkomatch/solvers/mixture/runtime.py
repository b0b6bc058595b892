"""Where and how torch runs, without touching its global state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from dkomatch.core.config import thread_count

# Below this many pixels in a batch a second thread gains little, and on a busy machine loses much.
_PIXELS_PER_THREAD = 1_000_000
# The thread count belongs to the process, so fits in several threads use it one at a time.
_THREAD_COUNT_LOCK = threading.RLock()


@dataclass(frozen=True)
class Settings:
    """What the user chose for a fit. `None` leaves a choice to the objective."""

    n_components: int | None
    kernel_size: int | None
    n_steps: int | None
    seed: int
    device: torch.device

    def make_generator(self) -> torch.Generator:
        """Return a source of random numbers that leaves torch's global one alone."""
        return torch.Generator().manual_seed(self.seed)


def find_device(name: Any) -> torch.device:
    """Return the device called ``name``, if it can be used."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).strip().splitlines()[0]
        raise ValueError(f"device={name!r} cannot be used: {reason} Use device='cpu'.") from error
    return device


@contextmanager
def isolated(device: torch.device, pixels: int) -> Iterator[None]:
    """
    Run torch without gradients or a caller's autocast, and then restore its state.

    It gets as many threads as a batch of ``pixels``, summed over all components, can keep busy.
    """
    with _THREAD_COUNT_LOCK, torch.inference_mode(), torch.autocast(device.type, enabled=False):
        before = torch.get_num_threads()
        torch.set_num_threads(max(1, min(thread_count(), pixels // _PIXELS_PER_THREAD)))
        try:
            yield
        finally:
            torch.set_num_threads(before)
