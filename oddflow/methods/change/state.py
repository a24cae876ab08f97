"""What a change test keeps for each sensor, beside its window, histograms and distances."""

import numpy as np

RULES = np.dtype(
    [
        ("slide", np.int64),
        ("longest_rise", np.int64),  # Dynamic LIS; 0 chooses AVG
        ("ratio", np.float64),
        ("allow_wander", np.bool_),
    ],
    align=True,
)

SENSOR = np.dtype(
    [
        ("count", np.int64),  # readings since the reference window began
        ("began", np.int64),  # the time at which it did
        ("slides", np.int64),  # distances taken since it ended
        ("windows", np.int64),  # that the usual moves were learned from; they outlive a change
        ("chance", np.float64),  # the distance to expect between two samples of the reference's distribution
        ("distance", np.float64),
        ("buffer_sum", np.float64),
        ("usual_distance", np.float64),
        ("calm_windows", np.int32),  # in a row, with readings that look independent
        ("restless", np.bool_),  # the reference's readings did not
        ("crept", np.bool_),  # the level has left the reference too slowly for a change
        ("suspect", np.bool_),  # the test has fired, and the distance has not come back since
    ],
    align=True,
)

# A sensor has as many components as fields.
COMPONENT = np.dtype([("low", np.float64), ("per_bin", np.float64), ("bins", np.int64)])

FIELD = np.dtype(
    [
        ("origin", np.float64),  # the window holds differences from it, which single precision can carry
        *((name, np.float32) for name in ("first_level", "last_level", "earlier_level", "usual_move")),
        *((name, np.float32) for name in ("last_noise", "earlier_noise", "usual_noise_move")),
        *((name, np.float32) for name in ("usual_jump", "lowest", "highest")),
    ]
)
