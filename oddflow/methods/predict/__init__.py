"""Online classifiers that predict a detector's verdicts some readings ahead."""
