"""Outlier detection for fleets of sensors.

`scan` finds the outliers and incidents in a table, and `Detector` judges a stream one reading at a time.
"""

import importlib
from typing import TYPE_CHECKING

from oddflow.errors import InputError, OddflowError, RunError

if TYPE_CHECKING:
    from oddflow.api.scanning import ScanResult, scan
    from oddflow.api.streaming import Detector

__all__ = ["Detector", "InputError", "OddflowError", "RunError", "ScanResult", "scan"]

# Imported when first used, so that the command starts at once.
_MODULES = {"scan": "scanning", "ScanResult": "scanning", "Detector": "streaming"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'oddflow' has no attribute {name!r}")
        return getattr(importlib.import_module(f"oddflow.api.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
