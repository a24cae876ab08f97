"""What people call a sensor, and its unit, where its source knows them."""

import polars as pl

# Either of `name` and `unit` may be null.
CAPTIONS = pl.Schema({"sensor": pl.String, "name": pl.String, "unit": pl.String})

# The tags and text fields that hold them.
NAME_KEYS = ("friendly_name",)
UNIT_KEYS = ("unit_of_measurement", "unit", "units")
