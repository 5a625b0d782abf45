"""Sensing operators: each knows its input shape, output shape and number of measurements."""
