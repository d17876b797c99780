"""`python -m torchprox`."""

import sys

from torchprox.cli import main

sys.exit(main())
