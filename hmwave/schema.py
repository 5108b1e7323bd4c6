"""The shapes of the JSON that a study stores and prints. docs/commands.md explains each key."""

from typing import Any, Literal, NotRequired, TypedDict

BEST_RUNS = 5  # that a status lists

Verdict = Literal["continue", "converged", "empty"]
Exhaustion = Literal["box", "region", "table"]
SuspectKind = Literal["fill", "outlier", "degraded", "slipped"]
Scalar = float | str  # a parameter's value; whole numbers and truth values count as numbers
ByName = dict[str, float]
Ranges = dict[str, list[Any]]  # two ends, or the names of choices


class Part(TypedDict):
    share: float
    ranges: Ranges


class Emptiness(TypedDict):
    alone: list[str]
    together: list[str]
    discrepancy: ByName
    closest: dict[str, Scalar]
    message: str
    extrapolated: NotRequired[bool]
    trade: NotRequired[ByName]


class Misfit(TypedDict):
    output: str
    size: float
    correlation: float | None
    outliers: list[str]
    discrepancy: float | None
    length: float | ByName | None  # a grid's is by dimension


class CellJson(TypedDict):
    at: str
    residual: float


class Reach(TypedDict):
    reachable: bool
    outside: float
    worst: CellJson
    outliers: list[CellJson]


class GridResiduals(TypedDict):
    size: float
    correlation: float
    is_too_large: bool
    is_correlated: bool
    is_in_doubt: bool
    too_low: CellJson
    too_high: CellJson


class GridFit(TypedDict, total=False):
    """A grid's `Reach`, and then what its closest fit shows."""

    output: str
    cells: int
    runs: int
    lost: float
    reachable: bool
    outside: float
    worst: CellJson
    outliers: list[CellJson]
    weather: float
    discrepancy: float
    length: ByName
    modes: float
    is_seen: bool
    residuals: GridResiduals


class Residuals(TypedDict):
    output: str
    chi_squared: float
    freedom: int
    too_low: list[list[str]]
    too_high: list[list[str]]


class ClosestFitJson(TypedDict):
    run: int | None
    parameters: dict[str, Scalar]
    residuals: list[Residuals]
    message: str


class Estimate(TypedDict):
    output: str
    discrepancy: float
    length: float | ByName
    discrepancy_interval: list[float]
    length_interval: list[float]
    relative: bool
    within_errors: bool
    overdispersion: float


class Contradiction(TypedDict):
    runs: int
    passed: int
    expected: float


class Lacking(TypedDict):
    outputs: list[str]
    share: float


class Gap(TypedDict):
    parameter: str
    range: list[Any]


class Limit(TypedDict):
    parameter: str
    end: str
    value: float


class ModeSummary(TypedDict):
    output: str
    lower_share: float
    lower: float
    upper: float
    dies_out: bool


class NoiseCheck(TypedDict):
    least_sd: float
    largest_sd: float
    quiet_rms_error: float
    loud_rms_error: float
    settings: int
    replicated: int
    identical: bool


class Suspect(TypedDict):
    run: int
    outputs: list[str]
    error: float
    kind: SuspectKind


class DefaultVerdict(TypedDict):
    setting: dict[str, Scalar]
    nroy: bool
    ruled_out_by: list[str]
    implausibility: ByName
    message: str


class Scores(TypedDict, total=False):
    """A wave's scores. Those of the region are absent if there is none."""

    max_sd: ByName
    worst_output: str
    crps: ByName
    crps_new_runs: ByName
    verdict: Verdict
    warnings: list[str]
    nroy_fraction: float | None
    nroy_interval: list[float] | None
    largest_miss: float
    expected_matches: float
    expected_within_nth: float
    expected_failures: float
    unemulated: list[str]
    contradiction: Contradiction
    blocked: bool
    near_misses: int
    undefined: Lacking
    widened: bool
    exhausted: Exhaustion
    unexplored: list[Gap]
    at_limits: list[Limit]
    conflict: Emptiness
    misfit: list[Misfit]
    misfit_in_doubt: bool
    does_not_fit: bool
    needs_edit: bool
    closest_fit: ClosestFitJson
    discrepancy: list[Estimate]
    grids: list[GridFit]
    ranked: list[list]
    modes: ModeSummary
    suspects: list[Suspect]
    rules: str
    history: int
    ranges: Ranges
    choices: dict[str, ByName]
    parts: list[Part]
    empty: Emptiness
    default: DefaultVerdict


class ModelJson(TypedDict):
    level: int
    runs: list[int]
    outputs: list[int]
    warp: list | None
    latent: list[list]
    series: NotRequired[list]


class ModesJson(TypedDict):
    output: int
    upper: list[int]
    models: list[ModelJson]


class CliffJson(TypedDict):
    outputs: list[int]
    past: list[int]
    models: list[ModelJson]


class JointJson(TypedDict):
    guesses: list[list[float]]
    overdispersion: float
    residuals: list[float]
    deviances: list[float]
    emulator: ModelJson | None


class ArraysJson(TypedDict):
    set_aside: list[int]
    point: list[float]
    outputs: list[float | None]
    sds: list[float]
    run: int | None
    tests: dict[str, JointJson]


class ComponentsJson(TypedDict):
    runs: list[int]
    scores: list[list[float]]
    covariances: list[list[list[float]]]
    guesses: list[list[float]]
    has_weather: bool
    fits: list[GridFit]


class FitJson(TypedDict, total=False):
    """A wave's emulators, which docs/store.md explains."""

    runs: list[int]
    setup: str
    outputs: list[str]
    thresholds: list[float]  # only earlier releases wrote these
    models: list[ModelJson]
    modes: ModesJson
    cliff: CliffJson
    bound: float | None
    margin: list[float]
    arrays: ArraysJson
    components: ComponentsJson
    sample: list


class WaveEntry(Scores, total=False):
    wave: int
    runs: int
    failed: int
    matches: int
    chosen_by: str | None


class BestRun(TypedDict):
    run: int
    misfit: float
    targets_met: int
    parameters: dict[str, Scalar]
    outputs: ByName


class Matches(TypedDict):
    runs: list[int]
    ranges: Ranges
    span: float | None


class Failure(TypedDict):
    run: int
    reason: str | None
    log: str | None


class Dropped(TypedDict):
    run: int
    reason: str


class Status(TypedDict):
    runs: dict[str, int]
    verdict: Verdict
    fitted: bool
    targets: int
    nth: int
    waves: list[WaveEntry]
    ranges: Ranges
    choices: dict[str, ByName]
    parts: list[Part]
    empty: Emptiness | None
    conflict: Emptiness | None
    misfit: list[Misfit]
    closest_fit: ClosestFitJson | None
    discrepancy: list[Estimate]
    grids: list[GridFit]
    unexplored: list[Gap]
    at_limits: list[Limit]
    default: DefaultVerdict | None
    matches: Matches
    best_runs: list[BestRun]
    failures: list[Failure]
    dropped: list[Dropped]
    suspects: list[Suspect]
    warnings: list[str]
    reading: list[str]
    summary: str
    next: str


class Check(TypedDict, total=False):
    """How one level's emulator of one output predicts its left-out runs."""

    level: int
    runs: int
    kernel: str
    logged: bool
    scale: str
    components: int | None
    coverage: float
    rms_error: float
    worst_error: float
    worst_run: int
    explained: float
    crps: float
    widening: float
    noise_sd: float
    mixing: float
    trusted: bool


class OutputDiagnosis(Check, total=False):
    levels: list[Check]
    sobol: dict[str, ByName]
    important: list[str]
    learned: list[str]
    matches_ruled_out: int
    vagueness: float
    noise: NoiseCheck
    verdict: Literal["good", "caution", "failed"]
    remedy: str


class Diagnosis(TypedDict):
    wave: int
    matches: int
    outputs: dict[str, OutputDiagnosis]
    suspects: list[Suspect]
    warnings: list[str]


class KnownCombination(TypedDict):
    name: str
    weights: ByName
    log: bool
    range: list[float]
    left: float


class Pull(TypedDict):
    targets: list[str]
    correlation: float


class Explanation(TypedDict):
    wave: int
    combinations: list[KnownCombination]
    left: ByName
    importance: dict[str, ByName]
    targets: dict[str, float | None]
    pulls: list[Pull]
    summary: list[str]
    notes: list[str]
    warnings: list[str]


class Outcome(TypedDict):
    nroy_fraction: float
    nroy_interval: list[float]
    expected_matches: float | None
    runs_inside: int
    ranges: Ranges
    forecasts: dict[str, dict[str, Any]]


class WhatIf(Outcome):
    today: Outcome
    summary: str
    notes: list[str]
    warnings: list[str]
