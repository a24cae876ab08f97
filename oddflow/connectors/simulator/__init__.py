"""A simulated fleet with labelled faults."""
