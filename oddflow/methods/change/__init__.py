"""Change tests: has a sensor's "normal" itself changed?"""
