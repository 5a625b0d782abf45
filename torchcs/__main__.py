"""`python -m torchcs`, which is also what `torchrun -m torchcs` runs."""

from .cli import console

console()
