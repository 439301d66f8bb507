"""The command in a process of its own, with a mishap at a chosen moment.

As a script: python -m tests.vmc.run.launch MISHAP WORDS...
"""

import hashlib
import itertools
import os
import resource
import signal
import sys
import threading
import time

from numpy.lib import format as npy

import flatray_vmc as fv
from flatray_vmc.cli import main
from flatray_vmc.driver import Stepper
from flatray_vmc.run.reading.problem import Problem
from flatray_vmc.run.reporting import results
from flatray_vmc.run.running import job
from flatray_vmc.run.running.stopping import StopRequests
from tests.vmc.run.support import skip_plots


def before(owner, name, action):
    original = getattr(owner, name)

    def call(*args, **kwargs):
        action(*args)
        return original(*args, **kwargs)

    setattr(owner, name, call)


def launch(words, mishap="none"):
    """`mishap` is "kind when [rank]"."""
    kind, when, rank = [*mishap.split(), "0", "0"][:3]
    results.write_plots = skip_plots

    def strike():
        if fv.world().rank != int(rank):
            return
        if kind == "error":
            raise RuntimeError("this rank broke")
        if kind == "waits":
            print("Waiting for a signal", flush=True)
            while signal.getsignal(signal.SIGUSR1).__self__._signal is None:
                time.sleep(0.1)
        elif kind == "hangs":  # As in a long kernel, while another thread is at work too.
            threading.Thread(target=time.sleep, args=(600,)).start()
            print("Hanging", flush=True)
            hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
        elif kind == "quota":
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        else:
            os.kill(os.getpid(), getattr(signal, kind))

    if when.startswith("write"):
        # Between the arrays of a file, before it is on disk, and between its two renamings.
        count = itertools.count()
        for owner, name in ((npy, "write_array"), (os, "fsync"), (os, "replace")):
            before(owner, name, lambda *_: next(count) == int(when[5:]) and strike())
    elif when.startswith("piece"):
        count = itertools.count(1)
        before(StopRequests, "piece_done", lambda _: next(count) == int(when[5:]) and strike())
    elif ":" in when:
        # "phase:pieces:seconds" after the phase began, whatever the process is then doing.
        phase, pieces, seconds = when.split(":")
        begun, count = [], itertools.count()
        timer = threading.Timer(float(seconds), strike)
        timer.daemon = True

        def tick(*_):
            if begun and next(count) == int(pieces):
                timer.start()

        owner = {"first_state": job, "step": Stepper, "measure": job}[phase]
        before(owner, phase, lambda *_: begun or (begun.append(True), tick()))
        before(StopRequests, "piece_done", tick)
    elif when == "measuring":
        before(job, "measure", lambda *_: strike())
    elif when == "starting":
        before(Problem, "check_work", lambda *_: strike())
    elif kind != "none":
        before(Stepper, "step", lambda stepper: stepper.steps == int(when) and strike())
    sys.exit(main([str(word) for word in words]))


if __name__ == "__main__":
    launch(sys.argv[2:], sys.argv[1])
