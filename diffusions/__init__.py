"""Random processes that stay inside a simplex or a box: simulated fast, and checked.

The names in `__init__.pyi` are the public interface. The modules that they come from are not.
"""

import lazy_loader

# Each is loaded on first use, so that the command can answer --help without importing NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
