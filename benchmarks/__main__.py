import signal
import sys

from benchmarks.harness.command import main

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs are stopped too
    sys.exit(main())
