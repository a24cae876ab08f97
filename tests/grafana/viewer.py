"""Expands the variables of a query as Grafana does, and runs it. None stands for All."""

import re

from oddflow.records.times import MILLISECOND


class Viewer:
    def __init__(self, server, bucket, since, **variables):
        self.server, self.bucket, self.since = server, bucket, since
        self.variables = {"flow": "plant", "search": "", "tag1": None, "tag2": None} | variables

    def series(self, query):
        since = self.since // MILLISECOND
        query = query.replace("$timeFilter", f"time >= {since}ms and time <= now()").replace(
            "$__interval", "30m"
        )
        query = re.sub(
            r"\$\{(\w+):regex\}",
            lambda found: self._pattern(found[1]),
            query.replace("${__from}", str(since)),
        )
        return self.server.results(query, self.bucket)

    def rows(self, query):
        return [
            dict(zip(one["columns"], row, strict=True)) for one in self.series(query) for row in one["values"]
        ]

    def _pattern(self, name):
        value = self.variables[name]
        return ".*" if value is None else re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", value)
