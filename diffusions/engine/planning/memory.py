"""Refusing a run that cannot fit in memory, before it begins."""

import math
from contextlib import suppress
from pathlib import Path

from diffusions.engine.planning.plan import Plan
from diffusions.errors import InputError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_SURELY_FITS = 1e8


def require_memory(plan: Plan, faces: int, blocks_at_once: int, has_checkpoint: bool) -> None:
    """`faces` is the number of those that absorb."""
    n, K, recording = plan.particles, plan.account.dim, plan.recording
    bins = sum(math.prod(map(len, edges)) for edges in recording.edges.values())
    statistics = (K * (K + 3) + bins) * (blocks_at_once + 1 + 2 * has_checkpoint)
    final = n * (K + (faces + 4 * (K + 1) if faces else 0)) * recording.final
    paths = n * K * len(recording.paths or ())
    # Each is a count of numbers, what they are, and the way out.
    needs = [
        (final, "the final states", "Use keep_final=False, or fewer particles."),
        (paths, "the paths", "Use keep_paths=False, or fewer particles or times in save_at."),
        (n * 4 * (K + 5) * has_checkpoint, "the checkpoint", "Use fewer particles, or no file."),
        (n * 10 * (K + 1) * plan.in_one_block, "particles that interact", "Use fewer of them."),
        (len(plan.grid.times) * statistics, "the statistics", "Use fewer times in save_at."),
    ]
    needed = 8 * sum(numbers for numbers, _, _ in needs)
    if needed < _SURELY_FITS:
        return
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        free = min(free, int(_CONTAINER_LIMIT.read_text()))
    if needed > free:
        _, what, way_out = max(needs)
        raise InputError(
            f"This needs {needed / 1e9:,.1f} GB, mostly for {what}, which is more memory than the "
            f"{free / 1e9:.1f} GB that is free. {way_out}"
        )
