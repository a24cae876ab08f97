"""Change tests, which report when a sensor's "normal" itself has changed (Tran et al., 2019).

The reference is a sensor's first W = `window` readings, or the first W after a change. Its fields are
projected on the reference's principal components and counted in histograms. Every S = `slide` readings, the
last W are compared with the reference by the IKL distance, the sum over bins of max(p ln(p/q), q ln(q/p)),
and the largest over the axes is kept. The tests look at the last M = W/S distances.

Departures from the paper:

- W is 256 and S is 8, not 10,000 and 20. That takes 2 KB a sensor and finds a change within hours.
- While the windows overlap, a distance below what chance gives counts as that. It climbs from zero by
  construction, which both tests would report.
- `threshold` is 0.9 sqrt(M) ln M, not 2 sqrt(M). Successive windows share all but a slide, so the distances
  are a random walk, whose longest rise grows as sqrt(M) ln M. Without a change, 2 sqrt(M) is about the median
  at M = 32 to 128.
- The distance must be 5 standard deviations above chance, because a trend in noise is no change. The mean and
  deviation of chance follow from the reference's histogram and W.
- The difference must remain without the window's most unusual fifth, because a fault that passes is no
  change.
- Fields are standardised and all components are kept: units differ, and broken relations show in the smallest
  components.
- Each field is an axis too, because a change in one field is spread thin over the components.
- There are at most `max_bins` bins, between the 2nd and 98th percentiles and with open ends, and counts get
  0.5 added. Spikes must not stretch the bins, empty bins need a logarithm, and fewer bins find changes
  sooner.
- With `allow_wander`, a sensor whose readings are not independent needs a further sign; see `wander`.
"""
