"""Accuracy, speed and memory, measured beside peers in the same run."""

import os

# As the command does, and before NumPy is imported. Idle threads that spin would count as a peer's CPU time.
os.environ.setdefault("OMP_NUM_THREADS", "1")
