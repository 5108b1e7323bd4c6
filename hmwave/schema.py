"""The shapes of the JSON that a study stores and prints. The manual is built from their notes."""

from typing import Any, Literal, NotRequired, TypedDict

BEST_RUNS = 5  # that a status lists

Verdict = Literal["continue", "converged", "empty"]
Exhaustion = Literal["box", "region", "table"]
SuspectKind = Literal["fill", "outlier", "degraded", "slipped"]
Scalar = float | str  # a parameter's value; whole numbers and truth values count as numbers
ByName = dict[str, float]
Ranges = dict[str, list[Any]]  # two ends, or the names of choices


class Part(TypedDict):
    """A separate part of the region."""

    share: float  #: Of the region's volume.
    ranges: Ranges


class Emptiness(TypedDict):
    """What stands in the way of a match."""

    alone: list[str]  #: Targets that no setting meets.
    together: list[str]  #: Targets that no one setting meets at once.
    discrepancy: ByName  #: By single target, the one that would admit the closest point.
    closest: dict[str, Scalar]  #: The least implausible setting.
    message: str
    #: If this view rests on extrapolation, so no discrepancy is advised.
    extrapolated: NotRequired[bool]
    trade: NotRequired[ByName]  #: By target, its miss if the others are met.


class Misfit(TypedDict):
    """An output whose residuals the stated errors do not explain. What does not apply is null."""

    output: str
    size: float  #: In stated sds.
    correlation: float | None  #: Between neighbours.
    outliers: list[str]  #: The names of readings that look bad.
    discrepancy: float | None  #: The one that the residuals suggest.
    length: float | ByName | None  #: Its length, which for a grid is by dimension.


class CellJson(TypedDict):
    """A cell of a grid."""

    at: str
    residual: float


class Reach(TypedDict):
    reachable: bool
    outside: float
    worst: CellJson
    outliers: list[CellJson]


class GridResiduals(TypedDict):
    """Those of a grid's closest fit, as in `Misfit`."""

    size: float
    correlation: float
    is_too_large: bool
    is_correlated: bool
    is_in_doubt: bool
    too_low: CellJson
    too_high: CellJson


class GridFit(TypedDict, total=False):
    """Whether the runs can reach a grid target, and what its closest fit shows."""

    output: str
    cells: int  #: How many were used.
    runs: int  #: How many were used.
    lost: float  #: The share of cells that are lost to masks that move.
    reachable: bool  #: Whether some mix of the runs comes near the observations.
    outside: float  #: The share of cells that lie well outside all runs.
    worst: CellJson  #: The cell that the nearest mix misses most.
    outliers: list[CellJson]  #: Bad cells, which are left out.
    weather: float  #: The sd of the scatter that no parameter explains.
    discrepancy: float  #: The one that the residuals suggest.
    length: ByName  #: Its length, by dimension.
    modes: float
    is_seen: bool
    residuals: GridResiduals


class Residuals(TypedDict):
    """Those of a series at the closest fit."""

    output: str
    chi_squared: float
    freedom: int  #: The degrees of freedom.
    too_low: list[list[str]]  #: The stretches where the fit is too low, each as its two ends.
    too_high: list[list[str]]


class ClosestFitJson(TypedDict):
    """The setting that is nearest the observed series and grids as a whole."""

    run: int | None  #: Its id, if it has been run.
    parameters: dict[str, Scalar]
    residuals: list[Residuals]
    message: str


class Estimate(TypedDict):
    """An estimated discrepancy. Values are medians, and intervals hold 90%."""

    output: str
    discrepancy: float
    length: float | ByName
    discrepancy_interval: list[float]
    length_interval: list[float]
    relative: bool  #: Whether its size is a share, and not an amount.
    within_errors: bool  #: Whether it may be a correlated part of the stated errors.
    overdispersion: float  #: The factor on the errors' variance, for misses in bursts.


class Contradiction(TypedDict):
    """Of a wave's `runs`, far fewer `passed` than the wave before `expected`."""

    runs: int
    passed: int
    expected: float


class Lacking(TypedDict):
    """Targets without undefined = "miss" whose `outputs` some settings lack."""

    outputs: list[str]
    share: float  #: Of the region, which should lack one.


class Gap(TypedDict):
    """A part of a parameter's range that has too few runs for any verdict."""

    parameter: str
    range: list[Any]


class Limit(TypedDict):
    """The lower or upper end of a range, which the region piles up against."""

    parameter: str
    end: str
    value: float


class ModeSummary(TypedDict):
    """Two modes of a stochastic simulator, in the `output` that shows them."""

    output: str
    lower_share: float  #: Of the runs in the region, which fall in the lower mode.
    lower: float  #: That mode's level.
    upper: float
    dies_out: bool


class NoiseCheck(TypedDict):
    """A stochastic simulator's noise, over the runs."""

    least_sd: float
    largest_sd: float
    quiet_rms_error: float  #: Of the third of the runs with least noise. It should be near 1.
    loud_rms_error: float  #: The same, of the third with most.
    settings: int
    replicated: int  #: How many of the settings were run more than once.
    identical: bool  #: Whether all replicates gave the same result.


class Suspect(TypedDict):
    """A run that looks wrong."""

    run: int
    outputs: list[str]
    error: float  #: In sd.
    kind: SuspectKind  #: fill, slipped, outlier or degraded.


class DefaultVerdict(TypedDict):
    """Whether the parameters' defaults are ruled out."""

    setting: dict[str, Scalar]
    nroy: bool
    ruled_out_by: list[str]
    implausibility: ByName  #: By each target that rules them out.
    message: str


class Scores(TypedDict, total=False):
    """A wave's scores. Those that do not apply are absent, and the rest are as in `Status`."""

    max_sd: ByName  #: By output, the largest predictive sd over the region or the priors.
    worst_output: str  #: The output whose largest sd is most, in its target's units.
    crps: ByName  #: By target, the median CRPS at the target over the region.
    crps_new_runs: ByName  #: By output, the mean CRPS of the wave's runs, before they were seen.
    verdict: Verdict
    warnings: list[str]
    nroy_fraction: float | None  #: The share of the box that is left; null if not scored.
    nroy_interval: list[float] | None  #: A 95% interval for its sampling error.
    largest_miss: float  #: The miss, in sd, beyond which nth = "auto" forgives none.
    expected_matches: float  #: The share of the region that should run and meet every target.
    expected_within_nth: float  #: The share that should pass, where `nth` forgives misses.
    expected_failures: float  #: The share where runs should fail.
    unemulated: list[str]  #: Targets that have no emulator.
    contradiction: Contradiction
    blocked: bool  #: If matches are expected only where runs fail.
    near_misses: int  #: How many untested places outside the region may match.
    undefined: Lacking
    widened: bool  #: If the region has a margin.
    exhausted: Exhaustion  #: The box, region or table, if it has nothing left to run.
    unexplored: list[Gap]
    at_limits: list[Limit]
    conflict: Emptiness
    misfit: list[Misfit]
    misfit_in_doubt: bool  #: If the emulators are too vague to check the residuals.
    does_not_fit: bool  #: If the residuals are too large or correlated.
    needs_edit: bool  #: If more runs would not help.
    closest_fit: ClosestFitJson
    discrepancy: list[Estimate]
    grids: list[GridFit]
    ranked: list[list]  #: Stored only: matches and best runs, as [id, targets met, misfit].
    modes: ModeSummary
    suspects: list[Suspect]
    rules: str  #: Stored only: those of the scoring. If they change, it is done again.
    history: int  #: Stored only: how many earlier waves had scores then.
    ranges: Ranges
    choices: dict[str, ByName]
    parts: list[Part]
    empty: Emptiness
    default: DefaultVerdict


class ModelJson(TypedDict):
    """The emulators of some outputs at one focus level.

    Each latent output is [kernel, hyperparameter draws, R̂]. A shaped one adds [inputs, warps,
    directions, amplitude], and the modes refitted without each fold or null. A noisy simulator's
    is ["stochastic", all that, settings, log variances].
    """

    level: int
    runs: list[int]  #: Their ids.
    outputs: list[int]  #: Their places in the fit's outputs.
    warp: list | None  #: The scale, as [origin, width, name]. Format 1 has [origin, sign].
    latent: list[list]
    series: NotRequired[list]  #: A skill score's [kind, mean, sd], parts and their latents.


class ModesJson(TypedDict):
    """The place of the `output` that shows two modes, and the other mode's `models`."""

    output: int
    upper: list[int]  #: The ids of the upper mode's runs.
    models: list[ModelJson]


class CliffJson(TypedDict):
    """The places of the `outputs` that jump, the ids of the runs `past` it, and their `models`."""

    outputs: list[int]
    past: list[int]
    models: list[ModelJson]


class JointJson(TypedDict):
    """A series' joint test."""

    guesses: list[list[float]]  #: At a discrepancy: [size, length, share, log weight, chance].
    overdispersion: float
    residuals: list[float]  #: The closest fit's.
    deviances: list[float]  #: [least, attainable, allowance]
    emulator: ModelJson | None  #: The deviance's own.


class ArraysJson(TypedDict):
    """The closest fit, and each series' joint test."""

    set_aside: list[int]  #: The places of bad readings.
    point: list[float]
    outputs: list[float | None]
    sds: list[float]
    run: int | None
    tests: dict[str, JointJson]


class ComponentsJson(TypedDict):
    """The grids' components. Their directions are large, and are made again from the runs."""

    runs: list[int]
    scores: list[list[float]]
    covariances: list[list[list[float]]]  #: Stated, estimated and of the weather.
    guesses: list[list[float]]  #: At a factor on the estimated one.
    has_weather: bool
    fits: list[GridFit]


class FitJson(TypedDict, total=False):
    """A wave's emulators, as the store keeps them."""

    runs: list[int]  #: The ids of those that were used.
    setup: str  #: With `outputs`, what the hyperparameters are relative to.
    outputs: list[str]
    thresholds: list[float]  #: Only earlier releases wrote these.
    models: list[ModelJson]
    modes: ModesJson
    cliff: CliffJson
    bound: float | None  #: On the misses that are forgiven.
    margin: list[float]  #: For each target.
    arrays: ArraysJson
    components: ComponentsJson
    sample: list  #: [found, fraction, interval]


class WaveEntry(Scores, total=False):
    """An entry of a status's `waves`, which has that wave's `Scores` too."""

    wave: int
    runs: int  #: How many have ended.
    failed: int
    matches: int  #: How many meet every target themselves.
    chosen_by: str | None  #: The criterion; null if they were ingested.


class BestRun(TypedDict):
    """With a series, runs that do not match are ranked by their whole fit."""

    run: int
    misfit: float  #: The worst target's, which is at most the cutoff for a match.
    targets_met: int
    parameters: dict[str, Scalar]
    outputs: ByName


class Matches(TypedDict):
    """The runs that meet every target, the best first."""

    runs: list[int]
    ranges: Ranges
    span: float | None  #: Their share of a parameter's remaining range, as a median.


class Failure(TypedDict):
    """A failed run, with the path of its log."""

    run: int
    reason: str | None
    log: str | None


class Dropped(TypedDict):
    """A run that was set aside."""

    run: int
    reason: str


class Status(TypedDict):
    """What `status --json` prints."""

    runs: dict[str, int]  #: The counts done, failed and pending, and dropped if there are any.
    verdict: Verdict  #: continue, converged or empty.
    fitted: bool  #: False if the runs or the study file have changed since the last fit.
    targets: int  #: How many there are.
    nth: int  #: Which largest implausibility counts.
    waves: list[WaveEntry]  #: A `WaveEntry` each.
    ranges: Ranges  #: Each varied parameter's remaining range, or its choices that are left.
    choices: dict[str, ByName]  #: By parameter, each choice's share of the region.
    parts: list[Part]  #: A `Part` each.
    empty: Emptiness | None  #: An `Emptiness`, if no point was found.
    conflict: Emptiness | None  #: The same, if a region is left but a match in it looks unlikely.
    misfit: list[Misfit]  #: A `Misfit` each; empty if the stated errors explain the residuals.
    closest_fit: ClosestFitJson | None  #: A `ClosestFitJson`, for a study with a series or a grid.
    discrepancy: list[Estimate]  #: An `Estimate` for each that is estimated.
    grids: list[GridFit]  #: A `GridFit` for each grid target.
    unexplored: list[Gap]  #: A `Gap` each.
    at_limits: list[Limit]  #: A `Limit` each.
    default: DefaultVerdict | None  #: A `DefaultVerdict`, if parameters have defaults.
    matches: Matches  #: See `Matches`.
    best_runs: list[BestRun]  #: Five, as in `BestRun`.
    failures: list[Failure]
    dropped: list[Dropped]
    suspects: list[Suspect]  #: A `Suspect` each, the worst first.
    warnings: list[str]  #: The last fit's.
    reading: list[str]  #: Sentences on how each series or grid was read.
    summary: str  #: The verdict in words.
    next: str  #: What to do now.


class Check(TypedDict, total=False):
    """How one level's emulator of one output predicts its left-out runs."""

    level: int
    runs: int
    kernel: str
    logged: bool
    scale: str
    components: int | None  #: How many principal components stand for its outputs, if any.
    coverage: float  #: The share of runs inside their 95% interval.
    rms_error: float  #: Standardised, before calibration, as is the worst.
    worst_error: float
    worst_run: int
    explained: float  #: The share of the variance that is predicted.
    crps: float  #: The mean over the runs.
    widening: float  #: The factor on the sd that the worst run calls for.
    noise_sd: float  #: Scatter that no run would explain.
    mixing: float  #: The sampler's R̂ for the worst hyperparameter. Above 5 is poor.
    trusted: bool  #: Whether it may rule points out.


class OutputDiagnosis(Check, total=False):
    """The `Check` of an output's emulator of all runs, and more."""

    levels: list[Check]  #: A `Check` for each focus level.
    sobol: dict[str, ByName]  #: By parameter, the first and total indices over the box.
    important: list[str]  #: The parameters whose total is over 1%.
    learned: list[str]  #: Its shape and scale in words, if it predicts 90% of the variance.
    matches_ruled_out: int  #: Matches that would be ruled out, had they not been run.
    vagueness: float  #: Its median sd over the region, in target units. Above 1 is vague.
    noise: NoiseCheck  #: A `NoiseCheck`, for a noisy simulator.
    verdict: Literal["good", "caution", "failed"]  #: good, caution or failed.
    remedy: str


class Diagnosis(TypedDict):
    """What `diagnose --json` prints."""

    wave: int
    matches: int
    outputs: dict[str, OutputDiagnosis]  #: An `OutputDiagnosis` each.
    suspects: list[Suspect]
    warnings: list[str]  #: The suspects in words.


class KnownCombination(TypedDict):
    """A weighted sum of parameters, or of their logarithms."""

    name: str
    weights: ByName
    log: bool  #: Whether it is of logarithms. Its `range` is then a product of powers'.
    range: list[float]
    left: float  #: The share of its prior range that is left, on that scale.


class Pull(TypedDict):
    """Two targets that pull against each other."""

    targets: list[str]
    correlation: float  #: Of their misses over the region.


class Explanation(TypedDict):
    """What `explain --json` prints."""

    wave: int
    combinations: list[KnownCombination]  #: A `KnownCombination` each, the best known first.
    left: ByName  #: By parameter, the share of its own range.
    importance: dict[str, ByName]  #: By output, each parameter's share of its variance.
    targets: dict[str, float | None]  #: The region's growth without each; null if not measured.
    pulls: list[Pull]  #: Up to five, as in `Pull`.
    summary: list[str]
    notes: list[str]  #: What is left out.
    warnings: list[str]


class Outcome(TypedDict):
    """A region, as in `Status`, with its forecasts."""

    nroy_fraction: float
    nroy_interval: list[float]
    expected_matches: float | None  #: The share of it that should pass the `nth` rule.
    runs_inside: int
    ranges: Ranges
    forecasts: dict[str, dict[str, Any]]  #: By output: lower, median, upper; lists for an array.


class WhatIf(Outcome):
    """What `what-if --json` prints: an `Outcome`, and today's."""

    today: Outcome
    summary: str
    notes: list[str]  #: What is left out.
    warnings: list[str]
