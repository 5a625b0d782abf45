"""Compiled CPU loops on plain arrays. Imported on first use, because Numba is slow to import."""
