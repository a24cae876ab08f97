import numpy as np

from oddflow.methods.pivot import _second_ids
from oddflow.records.keys import combine_ids


def test_a_fields_id_is_recovered_from_the_series_and_sensor_ids():
    sensors, fields = np.random.default_rng(0).integers(2**64, size=(2, 1000), dtype=np.uint64)
    assert (_second_ids(combine_ids(sensors, fields), sensors) == fields).all()
