"""Compiled CPU loops on plain arrays, imported on first use; and `cores` for their threads."""
