"""`http.in`."""
