"""Detectors that judge a sensor's fields together, by a model fitted with scikit-learn."""

from oddflow.node.settings import Field
from oddflow.specs.detector import FittedSettings


class ClassicSettings(FittedSettings):
    allow_wander: bool = Field(
        True,
        description="Give more room to what moves slowly in the training window, such as the weather, and follow"
        " it. If false, the model holds still until it is fitted again.",
    )


class PcaSettings(ClassicSettings):
    """Finds readings far from the training window along its principal components (Mahalanobis distance).

    It sees fields that stop agreeing. Gives one verdict per reading.
    """

    type_name = "detect.pca"
    implementation = "oddflow.methods.pca:PcaDetector"
    example = {"train_size": 150}


class OcsvmSettings(ClassicSettings):
    """Finds readings outside the region that the training window fills, by a one-class SVM.

    The region may have any shape, such as a machine's separate operating points. Gives one verdict per reading.
    """

    type_name = "detect.ocsvm"
    implementation = "oddflow.methods.ocsvm:OcsvmDetector"
    example = {"train_size": 150}

    nu: float = Field(
        0.05, ge=0.001, le=0.5, description="The share of training readings left outside the SVM's boundary."
    )
    gamma: float = Field(
        1.0,
        ge=0.001,
        le=1000,
        description="The Gaussian kernel's coefficient times the number of fields, on whitened readings. Larger"
        " follows the region more tightly.",
    )
    support_vectors: int = Field(
        64,
        ge=8,
        le=4096,
        description="The most that a model keeps. Memory and time per reading grow with it.",
    )
