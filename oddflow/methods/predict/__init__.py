"""Online classifiers that predict a detector's verdicts some readings ahead (Reunanen et al., 2020).

Departures from the paper:

- The inputs are the last `pattern` residuals, scores and hidden vectors, each relative to its usual size. Raw
  readings follow the daily cycle and differ in unit.
- There are features for a steady rise or fall, for stillness and for restlessness, which no weighted sum of
  readings shows. During a run of outliers there are features of its length and height, or runs would drown
  out precursors.
- Each weight's step shrinks with the evidence on it, and the SVM and the perceptron count a miss twice. With
  rare outliers, plain gradient descent learns to say "never".
- Margins become probabilities by a curve learnt on earlier predictions, because the SVM and the perceptron
  give none.
- `threshold` is 0.4, not 0.5. A prediction that reaches it is a warning only if the series' earlier ones were
  e^10 times likelier from skill than from guessing, which takes at least three hits, and have lately had a
  precision of at least three quarters of `threshold`. Predictions made on an ordinary reading and those made
  during a run of outliers are judged apart, because knowing that a run goes on says nothing about when one
  begins.
"""
