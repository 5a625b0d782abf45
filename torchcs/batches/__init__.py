"""Reconstructing more than fits in memory: streams of measurements, and folders of files."""
