"""A small study with exact answers, and the features that can be added to it.

A feature is a function that changes a `Case`. It adds to the case and replaces nothing, so any two
compose in either order. To test a new feature against all the others, add it to `FEATURES`.

Every function of a setting `p` takes a mapping from names to arrays, or to single values.
"""

import copy

import numpy as np
import pandas as pd
import xarray as xr

import hmwave

SERIES = "s"
MONTH = "daily[2021-02]"
FIELD_SD = 0.05
LEVEL = "level"
DISCREPANCY = 0.1
LENGTH = 3.0
MAP = "map"
PEAK = "peak"
# Of no mean, so that a map's mean is its output in the case. One cell is masked.
_RELIEF = xr.DataArray(
    [[-2.0, 1.0, np.nan], [0.5, -1.0, 1.5]], {"y": [10, 20], "x": [1, 2, 3]}, ["y", "x"], MAP
)


def stated_name(output):
    return output.partition("[")[0]


class Case:
    """A study file, its simulator, and the setting that made the observations.

    The outputs are built on one `signal`, which is the sum of the `terms`.
    """

    def __init__(self, *features):
        self.name = "+".join(feature.__name__ for feature in features)
        self.parameters = {"a": {"range": (0, 1)}, "b": {"range": (0, 1)}}
        self.controls = {}
        self.truth = {"a": 0.5, "b": 0.4}
        self.terms = [lambda p: 2 + p["a"] + 0.5 * p["b"] + 0.1 * p["a"] * p["b"]]
        self.outputs = {"y": self.signal, "z": lambda p: self.signal(p) - 1.5 * p["b"]}
        self.observed = {"y": 0.02}  # each target's sd, as a share of its value
        self.keys = {}  # each target's further keys
        self.lacking = {}  # for some outputs, whether a setting gives them no value
        self.listed = ["z"]
        self.constraints = {}  # each one's text, and the same as a function
        self.times = []  # of the series, whose points are among the outputs
        self.correlated = []  # the times of a series whose discrepancy has a length
        self.sites = []  # of field measurements of y, which take the place of the targets
        self.discrepancy = DISCREPANCY  # of that series
        self.noise = 0.0  # the sd of a run, as a share of its mean
        self.replicates = 1
        self.into_failure = None  # how far a setting lies inside the part where runs fail
        for feature in features:
            feature(self)

    def signal(self, p):
        return sum(term(p) for term in self.terms)

    @property
    def inputs(self):
        return self.parameters | self.controls

    @property
    def emulated(self):
        """The outputs that `predict` has columns for."""
        return [name for name in (*self.observed, *self.listed) if name != MAP]

    @property
    def runs(self):
        """Ten settings an input, as in a default first design."""
        varied = [own for own in self.inputs.values() if "value" not in own]
        return 10 * len(varied) * self.replicates

    def scaled(self, factor):
        """The same with every spread so many times as large."""
        case = copy.copy(self)
        case.observed = {name: factor * share for name, share in self.observed.items()}
        case.discrepancy = factor * self.discrepancy
        return case

    def without(self, target):
        """The same with one target left out. A series is one."""
        case = copy.copy(self)
        case.observed = {n: sd for n, sd in self.observed.items() if stated_name(n) != target}
        case.correlated = [] if target == LEVEL else self.correlated
        return case

    def observations(self):
        """Each one's output, site, value and sd. They are exact, so that the truth matches."""
        if self.sites:
            return [("y", site, self.signal(self.truth | site), FIELD_SD) for site in self.sites]
        values = {name: self.outputs[name](self.truth) for name in self.observed}
        return [(name, {}, value, self.observed[name] * value) for name, value in values.items()]

    def simulate(self, p, seed=0):
        if self.into_failure and self.into_failure(p) > 0:
            raise RuntimeError("The solver diverged.")
        rng = np.random.default_rng(seed)
        run = {name: mean(p) * rng.normal(1, self.noise) for name, mean in self.outputs.items()}
        run |= {name: None for name, lacks in self.lacking.items() if lacks(p)}
        if self.times:
            run[SERIES] = {t: run.pop(f"{SERIES}[{t}]") for t in self.times}
        if self.correlated:
            run[LEVEL] = {t: run.pop(f"{LEVEL}[{t}]") for t in self.correlated}
        if MONTH in run:  # a wave of no mean, which starts from zero, on noons in Sydney
            noons = pd.date_range("2021-02-01 12:00", periods=28, tz="Australia/Sydney")
            daily = run.pop(MONTH) + np.sin(np.arange(28) * np.pi / 14)
            run["daily"] = pd.DataFrame({"time": noons, "daily": daily})
        if MAP in run:
            run[MAP] = run[MAP] + _RELIEF
        if PEAK in run:
            run["surge"] = np.array([0.0, run.pop(PEAK) + 1, 0.5])
        return run

    def create(self, folder):
        """The study, with no runs yet."""
        settings = {
            "outputs": self.listed,
            "constraints": list(self.constraints),
            "emulator": {"samples": 2},
            "waves": {"initial": self.runs},
        }
        if PEAK in self.outputs:
            settings["derived"] = {PEAK: "max(surge) - 1"}
        if self.noise:
            settings["waves"]["replicates"] = self.replicates
        if self.sites:
            rows = [f"{site['depth']},{value}\n" for _, site, value, _ in self.observations()]
            (folder / "field.csv").write_text("depth,y\n" + "".join(rows))
            settings["field"] = {"table": "field.csv", "output": "y", "sd": FIELD_SD}
            settings["controls"] = self.controls
            settings["outputs"] = self.emulated[1:]
            settings["waves"]["sites"] = "variance"
        else:
            settings["targets"] = self._targets(folder)
        return hmwave.Study.create(folder, self.parameters, **settings)

    def _targets(self, folder):
        targets = {name: {"value": value, "sd": sd} for name, _, value, sd in self.observations()}
        for name, keys in self.keys.items():
            targets[name] |= keys
        if self.times:
            at = [t for t in self.times if f"{SERIES}[{t}]" in targets]
            points = [targets.pop(f"{SERIES}[{t}]") for t in at]
            targets[SERIES] = {key: [point[key] for point in points] for key in ("value", "sd")}
            targets[SERIES]["at"] = at
        if self.correlated:
            points = [targets.pop(f"{LEVEL}[{t}]") for t in self.correlated]
            targets[LEVEL] = {key: [point[key] for point in points] for key in ("value", "sd")}
            targets[LEVEL] |= {"at": self.correlated, "discrepancy": DISCREPANCY, "length": LENGTH}
        if month := targets.pop(MONTH, None):  # two readings, which together have its sd
            rows = [f"A,Feb 2021,{month['value'] + side * month['sd']}" for side in (-1, 1)]
            (folder / "daily.csv").write_text(
                "\n".join(["site,month,daily", *rows, "B,Mar 2021,0", "A,Mar 2021,0"])
            )
            keys = {"sd": month["sd"] * 2**0.5, "period": "mean", "where": {"site": "A"}}
            keys["window"] = ["2021-01", "2021-02"]
            targets["daily"] = {"file": "daily.csv"} | keys
        if mean := targets.pop(MAP, None):  # its cells together have its sd
            (mean["value"] + _RELIEF).T.isel(y=[1, 0]).to_netcdf(folder / "map.nc")
            targets[MAP] = {"file": "map.nc", "sd": mean["sd"] * int(_RELIEF.count()) ** 0.5}
        return targets


def priors(case):
    """A wide prior, and two so narrow together that hardly a uniform point in 4,000 is likely."""
    case.parameters["a"] |= {"prior": "normal", "mean": 0.6, "sd": 0.15}
    case.parameters["c"] = {"range": (0, 1), "prior": "normal", "mean": 0.6, "sd": 0.004}
    case.parameters["d"] = {"range": (0.5, 1.5), "prior": "lognormal", "mean": 0, "sd": 0.004}
    case.truth |= {"c": 0.6, "d": 1.0}
    case.terms.append(lambda p: 0.3 * (p["c"] + p["d"] - 1.6))


def constraints(case):
    """One that cuts through the region and the posterior."""
    case.constraints["a + b < 1"] = lambda p: p["a"] + p["b"] < 1


def choices(case):
    """Their effects do not follow the order of their names."""
    effects = {"clay": 0.0, "sand": 0.5, "silt": -0.2}
    case.parameters["soil"] = {"choices": list(effects)}
    case.truth["soil"] = "clay"
    case.terms.append(
        lambda p: np.select([np.equal(p["soil"], c) for c in effects], effects.values())
    )


def integers(case):
    case.parameters["layers"] = {"range": (1, 4), "integer": True}
    case.truth["layers"] = 2
    case.terms.append(lambda p: 0.2 * (p["layers"] - 2))


def defaults(case):
    """A setting in use today that matches, and that leaves any other parameter free."""
    case.parameters["a"] |= {"default": case.truth["a"]}
    case.parameters["b"] |= {"default": case.truth["b"]}


def fixed(case):
    """It comes first in the study file, so that it moves every other parameter's place."""
    case.parameters = {"gravity": {"value": 9.8}} | case.parameters
    case.truth["gravity"] = 9.8
    case.terms.append(lambda p: 0.01 * p["gravity"])


def logs(case):
    """A parameter on a log scale, and a target that is emulated on one."""
    case.parameters["rate"] = {"range": (0.01, 100), "scale": "log"}
    case.truth["rate"] = 3.0
    case.terms.append(lambda p: 0.1 * np.log10(p["rate"]))
    case.keys["y"] = {"transform": "log"}


def series(case):
    """A decay, which is skewed by its end. Two points are observed, and one is listed."""
    case.times = list(range(7))
    for t in case.times:
        case.outputs[f"{SERIES}[{t}]"] = lambda p, t=t: (
            case.signal(p) * np.exp(-(0.1 + 0.3 * p["b"]) * t)
        )
    case.observed |= {f"{SERIES}[1]": 0.05, f"{SERIES}[2]": 0.08}
    case.listed.append(f"{SERIES}[4]")


def periods(case):
    """A month's mean of a daily series, which is read from a file with repeats and another site."""
    case.outputs[MONTH] = lambda p: case.signal(p) + 0.5 * p["a"]
    case.observed[MONTH] = 0.04


def correlated(case):
    """A series at uneven times, whose discrepancy has a length. Its slope is what tells of b."""
    case.correlated = [0, 1, 2, 4, 7]
    for t in case.correlated:
        case.outputs[f"{LEVEL}[{t}]"] = lambda p, t=t: case.signal(p) + 0.25 * t * p["b"]
        case.observed[f"{LEVEL}[{t}]"] = 0.01


def grid(case):
    """A map that rises and falls as a whole. Its observations are saved in another order."""
    case.outputs[MAP] = lambda p: case.signal(p) + p["b"]
    case.observed[MAP] = 0.02


def derived(case):
    """A target that the simulator does not give: it comes from a series."""
    case.outputs[PEAK] = lambda p: case.signal(p) + p["a"]
    case.observed[PEAK] = 0.03


def lognormal(case):
    """A skewed reading, whose sd is a share of the true value."""
    case.outputs["load"] = lambda p: np.exp(4 * p["a"])
    case.observed["load"] = 0.25
    case.keys["load"] = {"distribution": "lognormal"}


def many(case):
    """Enough for principal components, and for `nth` to forgive y up to the bound on misses."""
    for j in range(22):
        case.outputs[f"m{j}"] = lambda p, j=j: (1 + j) * (case.signal(p) + (j - 11) / 11 * p["b"])
        case.observed[f"m{j}"] = 0.06


def noise(case):
    """Larger than the error of y's observation, so that leaving it out shows."""
    case.noise = 0.03
    case.replicates = 16  # with four, the runs leave the noise at the box's edges 40% out


def failures(case):
    """In a part of the box that the region reaches into."""
    case.into_failure = lambda p: p["b"] - 0.75


def undefined(case):
    """An output that has no value in a part of the box, where it would miss its target anyway."""
    case.outputs["onset"] = lambda p: 1 + p["a"]
    case.observed["onset"] = 0.03
    case.keys["onset"] = {"undefined": "miss"}
    case.lacking["onset"] = lambda p: p["a"] < 0.1


def field(case):
    case.controls["depth"] = {"range": (0, 4)}
    case.sites = [{"depth": depth} for depth in range(5)]
    case.terms.append(lambda p: 0.25 * p["a"] * p["depth"])


FEATURES = [
    priors,
    constraints,
    choices,
    integers,
    fixed,
    logs,
    series,
    periods,
    correlated,
    grid,
    derived,
    lognormal,
    many,
    noise,
    failures,
    undefined,
    field,
    defaults,
]
