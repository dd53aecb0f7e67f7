"""Random processes that stay inside a simplex or a box: simulated fast, and checked.

These names are the public interface. The modules that they come from are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diffusions._public import *  # noqa: F403
else:
    # Loaded on first use, so that the command can answer --help without importing NumPy.

    def __getattr__(name):
        public = import_module("diffusions._public")
        if name == "__all__" or name in public.__all__:
            globals()[name] = getattr(public, name)
            return globals()[name]
        raise AttributeError(f"module 'diffusions' has no attribute {name!r}")

    def __dir__():
        return sorted(__getattr__("__all__"))
