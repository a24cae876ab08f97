"""Builds `detect.dlstm`, with a model per series or one that is shared."""

from collections.abc import Iterable

import polars as pl

from oddflow.methods.detector import Detector
from oddflow.methods.dlstm.own import OwnDlstm
from oddflow.methods.dlstm.shared import SharedDlstm
from oddflow.node import harness
from oddflow.node.base import Context
from oddflow.specs.dlstm import DlstmSettings


class FileDlstm(SharedDlstm):
    def history(self) -> Iterable[pl.DataFrame]:
        assert self.settings.history is not None
        source = harness.make(self.settings.history, node=self.context.node, timezone=self.context.timezone)
        return harness.drain(source)


def build(settings: DlstmSettings, context: Context) -> Detector[DlstmSettings]:
    return OwnDlstm(settings, context) if settings.history is None else FileDlstm(settings, context)
