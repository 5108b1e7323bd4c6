"""Run OPM Flow on the deck in the current folder, and write three rates to results.json."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import resfo

MONTH = 30.4375
RATES = {"oil_24": ("FOPR", 24), "oil_36": ("FOPR", 36), "injection_36": ("FWIR", 36)}


def read_rates() -> dict[str, float]:
    """The rates at the ends of their months. One that Flow did not reach is left out."""
    header = dict(resfo.read("FAULT.SMSPEC"))
    names = np.char.strip(np.asarray(header["KEYWORDS"], dtype=str))
    steps = np.array([row for kind, row in resfo.read("FAULT.UNSMRY") if kind.strip() == "PARAMS"])
    summary = dict(zip(names, steps.T, strict=True))
    return {
        output: float(rate)
        for output, (name, month) in RATES.items()
        for rate in summary[name][summary["TIME"] == month * MONTH]
    }


if __name__ == "__main__":
    # One thread, because hmwave runs a process on each core.
    if status := subprocess.call(["flow", "FAULT.DATA", "--threads-per-process=1"]):
        sys.exit(f"flow ended with status {status}; see FAULT.PRT")
    Path("results.json").write_text(json.dumps(read_rates()))
