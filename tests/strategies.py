"""Combinations of methods and hardware that no public argument asks for."""

import dataclasses

from truncax._methods.cftp.method import BallWindows, IntervalWindows
from truncax._methods.choice import Strategy
from truncax._methods.tilting.method import TiltedRejection
from truncax._runtime import hardware

TILTING = TiltedRejection(10**6, 1e-6, 4096)
WINDOWS_TO_TILTING = Strategy((IntervalWindows(max_sweeps=2, first_window=2), TILTING))
BALL_TO_TILTING = Strategy((BallWindows(max_sweeps=6, first_window=2), TILTING))
# One window of one kind, two of the other, and then tilting.
THROUGH_ALL = Strategy((IntervalWindows(1, 1), BallWindows(7, 2), TILTING))


def on(description=hardware.TUNED_CPU, **changes):
    return hardware.using(dataclasses.replace(description, **changes))


def on_an_accelerator():
    """With its sizes divided, so that a test's call takes several tiles and parts."""
    return on(hardware.ACCELERATOR, tile_numbers=2**16, part_numbers=2**19)
