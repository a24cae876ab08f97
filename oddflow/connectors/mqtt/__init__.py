"""`mqtt.in` and `mqtt.out`."""
