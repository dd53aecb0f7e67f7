"""Runs that can be stopped at any moment, and then go on to the same bits.

All blocks go forward together, a stretch at a time, so that the state between two stretches is
all that has to be saved. It is stored as NumPy arrays in one file, with no pickle.
"""

import hashlib
import json
import time
import zipfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from diffusions.engine.backend import Block
from diffusions.engine.driver import Driver, Tally
from diffusions.engine.statistics import Summary
from diffusions.errors import InputError, brief
from diffusions.writing import replacing, require_writable

FORMAT_VERSION = 1
_STRETCH_SECONDS = 0.5


@attrs.frozen(eq=False)
class Checkpoint:
    path: Path
    every: float
    identity: dict[str, Any]
    """What must be the same for a run to go on from this file."""
    saved: dict[str, Any] | None

    @classmethod
    def open(cls, path: Path, every: float, identity: dict[str, Any]) -> "Checkpoint":
        require_writable(path)
        identity = json.loads(json.dumps(identity, default=_digest))
        if not path.exists():
            return cls(path, every, identity, None)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                saved = dict(archive)
            saved |= json.loads(str(saved.pop("header")))
            version, theirs = saved["format_version"], saved["identity"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is not a checkpoint, or is damaged. Choose another path."
            ) from error
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, which needs a later release.")
        for name, value in identity.items():
            if value != theirs[name] and (name, value) != ("seed", None):
                raise InputError(
                    f"{path} belongs to another run: its {name} is {brief(theirs[name])}, "
                    f"not {brief(value)}. Remove it, or use another path."
                )
        return cls(path, every, theirs, saved)

    def run(self, driver: Driver, blocks: dict[range, Block], seed: int) -> Tally:
        done, tallies = self._restore(driver, blocks)
        steps, written, unwritten = 1, time.monotonic(), None
        try:
            while done < driver.grid.steps:
                begun, end = time.monotonic(), min(done + steps, driver.grid.steps)
                work = partial(_advance, driver, blocks, done, end)
                tallies, done = [_joined([*tallies, driver.gather(work, blocks)])], end
                unwritten = self._contents(driver, blocks, seed, done, tallies[0])
                if time.monotonic() - begun < min(self.every, _STRETCH_SECONDS):
                    steps *= 2
                if time.monotonic() - written >= self.every:
                    self._write(unwritten)
                    written, unwritten = time.monotonic(), None
        except KeyboardInterrupt:
            self._write(unwritten)
            raise
        self._write(unwritten)
        return tallies[0]

    def _contents(
        self, driver: Driver, blocks: dict[range, Block], seed: int, done: int, tally: Tally
    ) -> dict[str, Any]:
        summary, outputs = tally.summary, driver.outputs
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity | {"seed": seed},
            "steps": done,
            "boundary_events": tally.boundary_events,
            "counts": tally.counts,
        }
        arrays: dict[str, Any] = {
            "header": json.dumps(header),
            "mean": summary.mean,
            "scatter": summary.scatter,
            "powers": summary.powers,
        }
        arrays |= {f"histogram {i}": counts for i, counts in enumerate(summary.counts)}
        # These rows are never written again, so they need no copy.
        arrays["paths"] = None if outputs.paths is None else outputs.paths[: len(summary.mean)]
        memories = [block.save() for block in blocks.values()]
        arrays |= {
            f"particles {name}": np.concatenate([m[name] for m in memories]) for name in memories[0]
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def _write(self, contents: dict[str, Any] | None) -> None:
        if contents is not None:
            with replacing(self.path) as draft, draft.open("wb") as file:
                np.savez(file, **contents)

    def _restore(self, driver: Driver, blocks: dict[range, Block]) -> tuple[int, list[Tally]]:
        saved, outputs = self.saved, driver.outputs
        if saved is None:
            return 0, []
        rows: Counter[str] = Counter()
        for span, block in blocks.items():
            memory = {}
            for name, array in block.save().items():
                memory[name] = saved[f"particles {name}"][rows[name] :][: len(array)]
                rows[name] += len(array)
            block.restore(memory)
            outputs.finish(span, block)
        if outputs.paths is not None:
            outputs.paths[: len(saved["paths"])] = saved["paths"]
        counts = tuple(saved[f"histogram {i}"] for i in range(len(driver.extras.edges)))
        summary = Summary(
            len(outputs.span), saved["mean"], saved["scatter"], saved.get("powers"), counts
        )
        driver.particle_steps = saved["steps"] * len(outputs.span)
        return saved["steps"], [Tally(summary, saved["boundary_events"], Counter(saved["counts"]))]


def _advance(
    driver: Driver, blocks: dict[range, Block], begin: int, end: int, span: range
) -> Tally:
    return driver.advance(blocks[span], span, begin, end)


def _joined(stretches: list[Tally]) -> Tally:
    counts: Counter[str] = Counter()
    for stretch in stretches:
        counts.update(stretch.counts)
    events = sum(stretch.boundary_events for stretch in stretches)
    summaries = [stretch.summary for stretch in stretches]
    return Tally(Summary.joined(summaries, sum(len(s.mean) for s in summaries)), events, counts)


def _digest(array: Any) -> Any:
    """A long array is known by its hash."""
    return array.tolist() if array.size <= 1000 else hashlib.sha256(array.tobytes()).hexdigest()
