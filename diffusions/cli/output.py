"""Standard output holds the result, and nothing else."""

import json
import sys
from contextlib import AbstractContextManager, redirect_stdout
from typing import Any

from rich.console import Console, RenderableType


def working() -> AbstractContextManager[Any]:
    """What a plugin prints meanwhile goes to standard error."""
    return redirect_stdout(sys.stderr)


def show(as_json: bool, data: dict[str, Any], *views: RenderableType) -> None:
    if as_json:
        print(json.dumps(data, allow_nan=False))
        return
    console = Console(highlight=False)
    for view in views:
        console.print(view)
