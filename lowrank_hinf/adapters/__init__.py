"""Adapters, each imported on first use: `arrays`, `casadi`, `control`, `opinf`, `pymor` and `pysindy`."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
