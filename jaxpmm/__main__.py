"""`python -m jaxpmm`."""

import sys

from jaxpmm._src.cli.main import main

sys.exit(main())
