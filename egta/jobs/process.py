"""Settings for a process that runs nothing but mfg-egta. The library never applies them."""

import atexit
import gc


def tune_garbage_collector() -> None:
    """Collect rarely, and skip the collection at exit.

    Importing torch and Matplotlib creates a great many objects that live until the end. With the
    default threshold, scanning them again and again is a large part of a short run's time.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
