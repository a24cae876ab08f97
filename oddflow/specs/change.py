"""The change tests of Tran et al. (2019)."""

from pydantic import model_validator

from oddflow.node.settings import Field, Names, Settings
from oddflow.records.kinds import Kind
from oddflow.specs.detector import SENTINELS, Range

SLIDES = 32
LEAST_SLIDES = 4


class ChangeSettings(Settings):
    role = "shard"
    takes = frozenset({Kind.READING, Kind.VERDICT})
    gives = Kind.CHANGE
    reads_through = True
    example = {"window": 128}
    keeps_state = frozenset({"retrain", "valid_range", "sentinels"})

    window: int = Field(
        256,
        ge=20,
        le=1_000_000,
        description="Readings in the reference window and in the current one. A longer window finds smaller"
        " changes, later, and takes 5 or 6 bytes a reading and field.",
    )
    slide: int | None = Field(
        None, ge=1, description=f"Readings between two comparisons. By default 1/{SLIDES} of `window`."
    )
    retrain: Names = Field([], description="The detectors that learn anew when a sensor has changed.")
    allow_wander: bool = Field(
        True,
        description="Let a sensor follow its cycles and wander as it usually does. If false, every lasting"
        " difference from the reference window is a change.",
    )
    max_bins: int = Field(16, ge=4, le=256, description="The most bins in a histogram.")
    valid_range: Range | None = Field(
        None, description="[lowest, highest]; either may be null. Readings with a value outside are skipped."
    )
    sentinels: list[float] = Field(
        SENTINELS, description="Values that mean 'no value'. Readings with one are skipped."
    )

    @property
    def slide_size(self) -> int:
        return self.slide or max(self.window // SLIDES, 1)

    @property
    def slides(self) -> int:
        """The number of distances that the test looks at: the paper's M."""
        return self.window // self.slide_size

    @model_validator(mode="after")
    def _enough_slides(self) -> "ChangeSettings":
        if self.slides < LEAST_SLIDES:
            most = self.window // LEAST_SLIDES
            raise ValueError(f"`slide` must be at most {most}, so that `window` holds {LEAST_SLIDES} slides")
        return self

    def retrains(self) -> list[str]:
        return list(dict.fromkeys(self.retrain))


class DlisSettings(ChangeSettings):
    """Finds lasting changes in a sensor's distribution: its distance from a reference window keeps rising."""

    type_name = "change.dlis"
    implementation = "oddflow.methods.change.node:DynamicLis"

    threshold: int | None = Field(
        None,
        ge=1,
        description="More than this many of the last M = `window` / `slide` distances must form a rising"
        " sequence. By default 0.9 sqrt(M) ln(M).",
    )

    @model_validator(mode="after")
    def _reachable(self) -> "DlisSettings":
        if self.threshold is not None and self.threshold >= self.slides:
            raise ValueError(f"`threshold` must be below {self.slides}, the number of slides in `window`")
        return self


class AvgSettings(ChangeSettings):
    """Finds lasting changes in a sensor's distribution: its distance from a reference window is above its usual."""

    type_name = "change.avg"
    implementation = "oddflow.methods.change.node:Average"

    ratio: float = Field(
        1.5, gt=1, description="The mean distance over the last window must be this many times the usual one."
    )
