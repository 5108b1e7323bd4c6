import numpy as np

from hmwave.emulate.outputs import OutputModel


def single(emulator):
    """A model of the one output that an emulator gives."""
    zero, one = np.zeros(1), np.ones(1)
    return OutputModel(np.array([0]), [emulator], one[None], zero, zero, one)
