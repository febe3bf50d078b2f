"""The same as `mfg-egta train`."""

import sys

from egta.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
