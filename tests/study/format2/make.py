"""How commit 762de7f made these studies, and the answers beside them. Never run it again."""

import json
import os
import shutil
from pathlib import Path

import pandas as pd

import hmwave

POINTS = {"a": [0.5, 0.52, 0.9, 0.2], "b": [0.5, 0.55, 0.1, 0.8]}


def make(name, points, correction):
    study = hmwave.Study.open(name)
    study.run(waves=1)
    study.drop([4, 9], "coarse mesh")
    study.ingest(correction(study.export().set_index("run")), replace=True)
    study.run(waves=2)
    study.propose(3)
    answers = {
        "export": study.export(),
        "superseded": study.export(superseded=True),
        "check": study.check(points),
        "predict": study.predict(points),
    }
    if name == "exact":
        answers["series"] = study.export(series=True)
        answers["superseded_series"] = study.export(series=True, superseded=True)
        answers["forecast"] = study.forecast("level")
    for kind, table in answers.items():
        table.to_csv(f"{name}/{kind}.csv", index=False)
    Path(name, "status.json").write_text(json.dumps(study.status(), indent=1) + "\n")
    shutil.rmtree(f"{name}/runs", ignore_errors=True)


def sixth_run_corrected(runs):
    return pd.DataFrame({"run": [6], "y": [runs.y[6] * 1.0001]})


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    make("exact", POINTS | {"soil": ["sand", "clay", "clay", "sand"]}, sixth_run_corrected)
    make("noisy", POINTS, sixth_run_corrected)
    positional = hmwave.Study.open("by_position")
    positional.run(waves=1)
    positional.export().to_csv("by_position/export.csv", index=False)
