"""Analysis operators: each takes signals of any size."""
