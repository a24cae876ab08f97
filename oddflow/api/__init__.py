"""The Python API, which `oddflow` exports."""
