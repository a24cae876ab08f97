"""Reads sensor data from files as they were saved, and writes records to files."""
