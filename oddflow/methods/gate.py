"""The former names of `validator`, which plugins may use."""

from oddflow.methods.validator import LARGEST
from oddflow.methods.validator import ReadingValidator as Gate

__all__ = ["LARGEST", "Gate"]
