"""Dynamics and steady states of open spin systems that are too large for QuTiP.

Write the physics as a `System`, and pass it to `evolve` or `steady_state`. Their `Result` has
every observable with its error. `help` on any of these names gives an example.

The names in `__all__` and those of `lightning_oqs.extend` are the whole public API.
"""

import lazy_loader

__version__ = "0.5.0"

# Importing torch takes seconds, which `lightning-oqs --help` must not wait for.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [*__all__, "__version__"]
