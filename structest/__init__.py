"""Structural estimation of fertility, health and HIV models in JAX.

Importing structest turns on float64 in JAX.
"""

import lazy_loader as _lazy_loader

from structest._startup import configure_jax as _configure_jax

__version__ = "0.1.0"

_configure_jax()

# The names in __init__.pyi load on first use, so that the command starts without importing JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
