"""`detect.dlstm`: several predictors on one LSTM trunk, chosen among once the reading is known."""
