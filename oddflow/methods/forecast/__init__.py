"""`detect.forecast`: a forecaster per time of day, and the cause of each outlier (Shcherbakov et al.).

A slot's forecaster predicts the step from the last reading, given that reading, a short running mean, and
whether it is the weekend. It is a linear term plus at most four units. `constructive` adds the best of 12
random tanh units for as long as that cuts the held-out error by a tenth. In `evolving`, an example far from
all nodes becomes a node, and any other draws its nearest node towards it. A reading is an outlier if its
error leaves m ± Q, where m is the mean of the slot's last `errors` errors (the paper's D) and Q is `alpha`
times their root mean square.

Departures from the paper:

- Q uses the root of the mean squared error, and no less than that of the latest readings. The square has the
  wrong unit, and a few calm days give too narrow a band.
- Frozen and implausible runs are put down to the sensor, because a long run is not always the process. A
  value that repeats for unusually long is flagged even inside the band.
- Training needs no labels: large errors get small weights.
- The forecast stands in for an outlier as the next input, or the forecaster would follow the fault and see
  only its two edges. The band within a run is narrower for a series that keeps to its usual day, and ever
  wider for one that does not.
- After `readmit_after` outliers in a row the new level is accepted. It may be flagged again until a refit has
  seen it.
- Both networks have a linear term. Four weeks give a slot only 28 examples, so that term does most of the
  work, and the two models score alike.
"""
