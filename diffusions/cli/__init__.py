"""The `diffusions` command: parse, call, print."""

import io
import sys
import warnings
from typing import Any

from diffusions.errors import describe, printable

BAD_INPUT = 2


def main() -> None:
    from diffusions.cli.app import app

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = _show_warning
    try:
        app(prog_name="diffusions")
    except Exception as error:
        print(f"error: {printable(describe(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {printable(str(message))}", file=sys.stderr)
