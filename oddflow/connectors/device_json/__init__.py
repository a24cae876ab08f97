"""Reads the JSON that devices send, for `mqtt.in`, `http.in` and `file.in` alike."""
