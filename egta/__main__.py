"""`python -m egta` is `mfg-egta`."""

import sys

from egta.cli.main import main

sys.exit(main())
