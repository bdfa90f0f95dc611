"""Runs the command, and sends it a signal at the n-th call of a function: MODULE:NAME N SIGNAL ARGUMENTS..."""

import importlib
import itertools
import os
import signal
import sys
import time

from hyperftir._cli.main import app

if __name__ == "__main__":
    where, nth, name, *arguments = sys.argv[1:]
    module, _, attribute = where.partition(":")
    owner, calls = importlib.import_module(module), itertools.count(1)
    original = getattr(owner, attribute)

    def sabotaged(*args, **kwargs):
        if next(calls) == int(nth):
            os.kill(os.getpid(), getattr(signal, name))
            time.sleep(0.3)
        return original(*args, **kwargs)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits "ignore"
    setattr(owner, attribute, sabotaged)
    app(arguments)
