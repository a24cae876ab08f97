"""`detect.dlstm`: several predictors on one LSTM trunk, chosen among once the reading is known (Maya et al.,
2019).

The layers are the paper's: seven shared ones with two LSTMs, and two more per head. In training only the
nearest head learns, errors beyond three deviations are left out of the loss, and gradients reach back 15
windows. S is the median squared error of the last `filter` readings (the paper's l), and the score is the
root of S over its limit.

Departures from the paper:

- One head is trained for 80% of the steps. It is then copied, the copies are set slightly apart, and they
  compete at a tenth of the learning rate. Heads that compete from the start share out the whole range of
  values, so that one is near any reading and nothing stands out. Copies that are set apart all win readings,
  so none is left untrained.
- The limit is `k` deviations above the mean of S on the last quarter of the training readings, which is held
  out. The paper normalises on the normal part of the data that it judges, which takes labels. `k` is large
  because S has a long upper tail, and 1,000 held-out readings hold only ten independent medians.
- Each window is read relative to its mean, because a sensor's level wanders. `relative: false` is the paper's
  input.
- A single reading 6 deviations beyond both of its neighbours is replaced in the network's input, though it is
  still judged. It would throw the LSTMs off for several windows. A smaller spike, or a burst, can still do
  that.
- Training readings that lie beyond the middle 98% of their series by 3 times its range are replaced by
  interpolation, because one error code would set the scale or the limit. Faults in over 1% of the training
  readings still do.
- It uses AdamW with a weight decay of 0.05, clipped gradients and a falling rate. The paper gives no learning
  rate.
- The defaults are small. The paper's window of 100, filter of 1,000 and 350 passes are for half a million
  readings and a GPU.
"""
