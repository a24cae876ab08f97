"""`detect.forecast`: a forecaster per time of day, and the cause of each outlier."""
