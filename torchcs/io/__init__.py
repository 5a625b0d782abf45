"""Files: arrays in common formats, and our own measurement and model files."""
