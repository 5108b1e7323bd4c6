import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from case_studies import common


def test_finished_jobs_are_skipped_and_changed_settings_are_not(tmp_path):
    calls = []

    def work(seed, size):
        calls.append((seed, size))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return [{"value": np.float32(seed * size), "missing": np.nan}]

    flags = common.Flags(quick=False, replicates=3, out=tmp_path, jobs=1)
    with pytest.raises(KeyboardInterrupt):
        flags.map(work, common.grid(seed=flags.seeds, size=[2]))
    results = flags.map(work, common.grid(size=[2], seed=flags.seeds))
    assert calls == [(0, 2), (1, 2), (1, 2), (2, 2)]
    assert results[["seed", "value"]].to_numpy().tolist() == [[0, 0], [1, 2], [2, 4]]
    assert results["missing"].isna().all()
    assert flags.map(work, common.grid(seed=[1], size=[5]))["value"].tolist() == [5]


def test_a_command_runs_in_two_processes_and_writes_its_files(tmp_path):
    def work(line, seed, power):
        return [{"wave": wave, "error": (seed + 1) / wave**power} for wave in (1, 2)]

    @common.command("trial", replicates=10, quick_replicates=2)
    @click.option("--power", type=int)
    def main(flags, power):
        results = flags.map(work, common.grid(line="ab", seed=flags.seeds, power=[power]))
        flags.write(results, "trial.csv")
        figure, axes = common.panels(1, 2)
        common.boxes(axes[0, 0], results, "error", by="line")
        common.curves(axes[0, 1], results, "error", by="line", x="wave")
        flags.save(figure, "trial.png")
        for ax in axes.flat:
            medians = [line.get_ydata().tolist() for line in ax.get_legend_handles_labels()[0]]
            assert medians == [[1.5, 0.375]] * 2

    arguments = ["--quick", "--jobs", "2", "--power", "2", "--out", str(tmp_path / "new")]
    assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    assert pd.read_csv(tmp_path / "new/trial.csv")["error"].tolist() == [1, 0.25, 2, 0.5] * 2
    assert (tmp_path / "new/trial.png").read_bytes().startswith(b"\x89PNG")
