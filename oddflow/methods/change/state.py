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
        ("born", np.int64),  # the time at which the first one did
        ("latest", np.int64),  # the time of the last reading
        ("resumed", np.int64),  # the count before the last reading that followed a pause
        ("slides", np.int64),  # distances taken since it ended
        ("windows", np.int64),  # that the usual moves were learned from; they outlive a change
        ("chance", np.float64),  # the distance to expect between two samples of the reference's distribution
        ("distance", np.float64),
        ("buffer_sum", np.float64),
        ("usual_distance", np.float64),
        ("calm", np.bool_),  # its readings usually look independent
        ("creeping", np.bool_),  # its level has left the reference, and was on its way a window ago
        ("calm_reference", np.bool_),
        ("calm_window", np.bool_),  # the last whole one
        ("suspect", np.bool_),  # the test has fired, and a change waits for confirmation
    ],
    align=True,
)

COMPONENT = np.dtype([("low", np.float64), ("per_bin", np.float64), ("bins", np.int64)])

FIELD = np.dtype(
    [
        ("origin", np.float64),  # the window holds differences from it, which single precision can carry
        *((name, np.float32) for name in ("first_level", "last_level", "earlier_level", "usual_move")),
        *((name, np.float32) for name in ("last_noise", "earlier_noise", "usual_noise_move")),
        *((name, np.float32) for name in ("usual_jump", "lowest", "highest", "sway")),
    ]
)
