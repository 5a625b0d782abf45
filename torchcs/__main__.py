"""`python -m torchcs`, which is also what `torchrun -m torchcs` runs."""

import sys

from .cli import main

sys.exit(main())
