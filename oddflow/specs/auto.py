"""The default detector."""

from oddflow.specs.detector import DetectorSettings


class AutoSettings(DetectorSettings):
    """Finds spikes, shifts, noise, broken patterns and frozen values, with no threshold to set.

    Each series is judged against its own history, including its daily and weekly rhythm.
    """

    type_name = "detect.auto"
    implementation = "oddflow.methods.auto.node:AutoDetector"
