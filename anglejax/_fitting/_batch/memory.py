"""How many data sets to fit at once, and refusing what cannot fit in memory."""

import os
from typing import Any

import numpy as np

from anglejax._errors import InputError
from anglejax._fitting import _plan
from anglejax._runtime import default_device

# A compiled fit holds about this many bytes for each cell of one evaluation of its likelihood.
_BYTES_PER_CELL = 128


def host_bytes() -> float:
    """The machine's memory, where the system tells it."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return np.inf


def check_output(shape: tuple[int, ...], n_clusters: int | None, is_polarized: bool) -> None:
    """Refuse an array of data sets whose results, with the compact copy of the ranks, outgrow the machine."""
    n_sets, n_rows, n_items = shape
    each = n_items * (n_rows * np.min_scalar_type(-n_items - 1).itemsize + 64) + 64
    if n_clusters is not None or is_polarized:  # These are kept whole, with rankings, covariances and any weights.
        n_terms = (n_clusters or 1) * (1 + is_polarized)
        each += 8 * (n_rows * n_items + 2 * (n_terms * min(n_items, 128)) ** 2 + n_terms * (2500 + 64 * n_items))
    if n_sets * each > (limit := host_bytes()):
        most = int(limit / 2 / each)
        remedy = f"Pass slices such as ranks=ranks[:{most}]" if most else "Pass each to fit as a RankStream"
        raise InputError(
            f"The results would take {n_sets * each / 2**30:,.0f} GiB of memory, "
            f"and there are {limit / 2**30:,.0f}. {remedy}."
        )


def _device(mesh: Any) -> Any:
    return default_device() if mesh is None else mesh.local_devices[0]


def chunk_cells(mesh: Any) -> int:
    """How many cells one device takes in a call."""
    return _plan.CPU_CHUNK_CELLS if _device(mesh).platform == "cpu" else _plan.ACCELERATOR_CHUNK_CELLS


def device_chunk_size(asked: int | None, n_sets: int, cells: int, mesh: Any) -> int:
    """The data sets in one compiled call, over all the devices, where each has so many `cells`.

    A device's share is as large as asked, or else a power of two so that few programs compile.
    """
    device, n_devices = _device(mesh), 1 if mesh is None else mesh.size
    default = 1 << (max(1, chunk_cells(mesh) // cells).bit_length() - 1)
    size = min(asked or default, 1 << ((n_sets - 1) // n_devices).bit_length())
    each, limit = _BYTES_PER_CELL * cells, (device.memory_stats() or {}).get("bytes_limit") or host_bytes()
    if size * each > limit:
        raise InputError(
            f"{size:,} data sets at once need about {size * each / 2**30:,.0f} GiB of memory, and there are "
            f"{limit / 2**30:,.0f}. Use chunk_size={default}."
        )
    return n_devices * size
