"""H∞ energy functions, balancing and regulators of polynomial control systems, exact or with a measured error."""

import lazy_loader

from .version import __version__ as __version__

# The public names are listed in __init__.pyi. Each is imported on first use, so that --help needs no numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
