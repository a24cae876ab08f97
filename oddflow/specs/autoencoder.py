"""The online autoencoder of Reunanen et al. (2020)."""

from oddflow.node.settings import Field
from oddflow.specs.detector import DetectorSettings


class AutoencoderSettings(DetectorSettings):
    """Judges a sensor's fields together, by how badly a tiny network that keeps learning reconstructs them.

    It gives its hidden vector to predictors.
    """

    type_name = "detect.autoencoder"
    implementation = "oddflow.methods.autoencoder.node:Autoencoder"
    keeps_state = DetectorSettings.keeps_state | {"learning_rate", "smoothing", "deviations"}

    hidden: int = Field(
        3, ge=1, le=64, description="Hidden units; with `robust`, at most one fewer than a sensor has inputs."
    )
    lags: int = Field(
        4, ge=1, le=64, description="A sensor with one field is judged on this many of its latest readings."
    )
    learning_rate: float = Field(
        0.2, gt=0, le=10, description="The step of gradient descent. The paper's is 0.1."
    )
    smoothing: float = Field(
        0.005,
        gt=0,
        lt=1,
        description="The newest reading's weight in the mean and deviation of the reconstruction cost. The"
        " paper's is 0.1.",
    )
    deviations: float = Field(
        7.0,
        gt=0,
        le=1000,
        description="An outlier's cost is this many deviations above the mean. The paper's is 3.",
    )
    warm_up: int = Field(
        200,
        ge=0,
        le=1_000_000,
        description="The fewest readings to calibrate on, at the start and after a change. The paper's is 0.",
    )
    robust: bool = Field(
        True,
        description="Keep wild values from blinding the model, and accept a new level that lasts. The paper's"
        " method is false.",
    )
