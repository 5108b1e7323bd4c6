"""The ORCHIDEE land-surface ensembles (Raoult et al. 2024; Conesa et al. 2025), wave by wave.

DATA_DIR holds fluxes/ and snow/, each with the authors' folders WAVE1, WAVE2 and so on. After
each wave, the study's NROY share is set beside theirs, and their later runs that really match
are checked against it.
"""

import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import click
import pandas as pd

import hmwave

ENSEMBLES = ("fluxes", "snow")
RUNS = "Data4Emulatore.csv"


def compare(folder: Path, cutoff: float = 3, waves: int | None = None) -> pd.DataFrame:
    """One row for each of an ensemble's first `waves` waves."""
    published = sorted(folder.glob("WAVE*"))
    runs = [pd.read_csv(wave / RUNS) for wave in published]
    observed = pd.read_csv(published[0] / "Obs.csv").astype(float)
    value, sd = observed.iloc[0], observed.iloc[1]
    # The column Noise is a dummy that stands between the parameters and the outputs.
    parameters = runs[0].columns[: runs[0].columns.get_loc("Noise")]
    matches = [wave[(abs(wave[value.index] - value) <= cutoff * sd).all(axis=1)] for wave in runs]
    rows = []
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", hmwave.HmwaveWarning)
        study = hmwave.Study.create(
            scratch,
            dict.fromkeys(parameters, (-1, 1)),
            (published[0] / "Obs.csv").resolve(),
            waves={"cutoff": cutoff},
        )
        for number, wave in enumerate(published[:waves], start=1):
            study.ingest(wave / RUNS)
            status, later = study.status(), pd.concat([runs[0][:0], *matches[number:]])
            ours = status["waves"][-1]["nroy_fraction"]
            theirs = pd.read_csv(wave / "ratio.csv").iloc[0, 0]
            rows.append(
                {
                    "ensemble": folder.name,
                    "cutoff": cutoff,
                    "wave": number,
                    "runs": status["runs"]["done"],
                    "nroy": ours,
                    "authors": theirs,
                    "ratio": ours / theirs,
                    "later_matches": len(later),
                    "kept": int(study.check(later)["nroy"].sum()) if len(later) else 0,
                }
            )
    return pd.DataFrame(rows)


@click.command(help=__doc__)
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--cutoff", default=3.0, show_default=True, help="The implausibility cutoff.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="A folder for the CSV."
)
def main(data_dir: Path, cutoff: float, out: Path | None) -> None:
    root = data_dir / "orchidee" if (data_dir / "orchidee").is_dir() else data_dir
    if not (found := [name for name in ENSEMBLES if (root / name / "WAVE1" / RUNS).exists()]):
        raise click.BadParameter(f"{data_dir} has no fluxes/WAVE1/{RUNS}, nor the same for snow.")
    results = pd.concat(compare(root / name, cutoff) for name in found)
    click.echo(results.to_string(index=False, float_format="{:.3g}".format))
    if out:
        out.mkdir(parents=True, exist_ok=True)
        results.to_csv(out / "orchidee.csv", index=False)


if __name__ == "__main__":
    main()
