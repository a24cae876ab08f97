"""An autoencoder per sensor that learns from every reading (Reunanen et al., 2020).

Each field is scaled by its running limits, which an outlier does not move. The cost of a reading is the sum
of its absolute reconstruction errors, and the threshold is the cost's moving mean plus `deviations` moving
deviations. The network then takes one step of gradient descent, unless the reading is identical to the one
before. Scores begin when `warm_up` readings have passed and the lowest cost has not fallen by 0.01 for 100 /
inputs readings. A change or a new field starts this calibration again. The verdict names the field with the
largest error, and its band is what the other fields leave of the threshold.

Departures from the paper:

- A reading is judged before the network and the threshold learn from it. After the update, a cost cannot lie
  more than 3 deviations out at the paper's weight of 0.1.
- A sensor with one field is judged on its last `lags` readings, because one input leaves nothing to compress.
- A constant field counts as the middle of its range. The paper's calibration would wait for it for ever.
- The defaults of `smoothing`, `deviations` and `warm_up` differ, because the paper's flag about 2% of pure
  noise. Those of `learning_rate` and `hidden` separate swapped fields better than the paper's.

`robust` adds these rules:

- A limit moves only for two readings in a row, and closes in over some 4,000 readings, so that one wild value
  does not set the scale for good.
- A cost counts for at most 4 deviations in the threshold, so that a spike does not hide the next. The cap is
  lifted when about 5% of readings start a run of outliers, so that a flickering field does not flood.
- After 8 outliers in a row the limits take the new values, which accepts a lasting level.
- The limits span 70% of the sigmoid's range, because a sigmoid cannot reach its ends.
- There are fewer hidden units than inputs, or the network would learn to copy.
- An outlier is left out of the lags, so that it is flagged once.
"""
