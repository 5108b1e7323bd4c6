import numpy as np

from hmwave.emulate.emulator import Emulator
from hmwave.emulate.outputs import OutputModel


def single(process):
    """A model of the one output that a process gives."""
    return OutputModel(
        np.array([0]), [Emulator(process)], np.ones((1, 1)), np.zeros(1), np.zeros(1)
    )
