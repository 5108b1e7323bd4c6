"""Making a wave's fit from its runs, and from what the store keeps of one (docs/store.md)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hmwave.fit.arrays import judged
from hmwave.fit.grids import Components, Reduction
from hmwave.fit.levels import Fitter, learner_for
from hmwave.fit.model import FittedModel, build
from hmwave.fit.regimes import Split, cliff_split, find_cliff, find_two_modes, modes_split
from hmwave.fit.skill import with_series
from hmwave.fit.stored import decode_models, encode_models
from hmwave.fit.training import TrainingSet
from hmwave.fit.warm_start import WarmStart
from hmwave.fit.weather import fit_with_weather, has_weather
from hmwave.match import settling
from hmwave.match.expectation import has_few_matches
from hmwave.match.explore import Sample, explore_wave
from hmwave.match.grid_settling import with_weather
from hmwave.match.margin import has_stalled, margins
from hmwave.match.predictive import Predictive
from hmwave.match.regime import LEAST_CHANCE, Regime
from hmwave.match.tails import tail_margin
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader
from hmwave.progress import Progress, working_on
from hmwave.schema import FitJson, GridFit, ModelJson

POINTS = 1000  # in a wave's sample: enough for its ranges and parts, and to choose runs from
_STILL_INSIDE = 0.9  # of a stored sample, for its volume to stand


class Encoded(NamedTuple):
    """A fit as the store keeps it: its `emulators` as JSON, and its sample's `points`."""

    emulators: FitJson
    points: bytes


def fitter_for(problem: Problem, training: TrainingSet, wave: int) -> Fitter:
    """How the study emulates an output of these runs."""
    # A transform is the user's choice of scale. A field's errors are Gaussian across its sites,
    # which its one emulator must describe.
    targets = enumerate(problem.targets.values())
    transformed = {j for j, target in targets if target.transform != "auto" or target.scale}
    field = {0} if problem.field else set()
    families = dict.fromkeys(field, -1)
    for label, array in enumerate(problem.arrays):
        if array.has_own_likelihood:
            families |= dict.fromkeys(array.columns.tolist(), label)
        if array.is_of_grids:  # they are principal components already
            families |= {column: -2 - column for column in array.columns.tolist()}
    return Fitter(
        training.x,
        training.misfit,
        training.bands,
        learner_for(problem),
        problem.stream(wave, "fit"),
        problem.emulator.basis,
        # Runs that are picked for their noisy outputs would hide the noise.
        focus=problem.waves.focus and not problem.emulator.noisy,
        unscaled=transformed | field,
        families=families,
    )


def _find_split(problem: Problem, training: TrainingSet, wave: int) -> Split | None:
    given = training.x, training.y, training.bands, learner_for(problem).coding
    if problem.field:
        return None
    if problem.emulator.noisy:
        return find_two_modes(*given, problem.rng(wave, "modes"))
    return find_cliff(*given) if problem.waves.focus else None


def _predictive(
    problem: Problem, training: TrainingSet, split: Split | None, models: list[list[FittedModel]]
) -> Predictive:
    """From the `models` of each regime."""
    least_chance = min(problem.waves.probability, LEAST_CHANCE)
    first = Regime(models[0], training.bands, training.y.shape[1], problem.nth, least_chance)
    return Predictive.of(first, split, models[-1], training.y).with_arrays(training)


def _emulate(
    fitter: Fitter,
    problem: Problem,
    training: TrainingSet,
    wave: int,
    starts: list[WarmStart],
    hurry: bool,
    read: GridReader,
) -> Predictive:
    split = _find_split(problem, training, wave)
    # Only a fit with the same regimes can stand in for a new one, and modes may swap places.
    hurry &= bool(split) == bool(starts[1].models) and not (split and problem.emulator.noisy)
    y, *second = split.outputs(training.y) if split else [training.y]
    noisy = [c for c in problem.component_columns if training.has_weather and training.varies(c)]
    models = [fit_with_weather(fitter, y, replace(starts[0], hurry=hurry), noisy)]
    unfocused = replace(fitter, focus=False)
    models += [fit_with_weather(unfocused, own, starts[1], noisy) for own in second]
    if fitter.focus and fitter.learner.shaped and not split:
        models[0] = with_series(problem, training.runs, y, read, fitter, models[0])
    return _predictive(problem, training, split, models)


def _with_grids(
    problem: Problem, runs: Sequence[Run], read: GridReader
) -> tuple[TrainingSet, Reduction | None]:
    """The runs as arrays, with the components of any grids among their outputs."""
    plain = TrainingSet.of(problem, runs)
    reduction = Reduction.of(problem, plain.runs, read) if problem.grids else None
    if not reduction:
        return plain, None
    components = reduction.components(plain.runs)
    x = plain.x[[plain.row_of[run_id] for run_id in components.ids]]
    errors = (components.stated + components.estimated).diagonal()
    is_scattered = has_weather(learner_for(problem), x, components.scores, errors)
    components = replace(components, has_weather=is_scattered)
    training = TrainingSet.of(problem, components.added_to(problem, runs))
    return replace(training, components=components), reduction


def compute(
    definition: Definition,
    runs: Sequence[Run],
    wave: int,
    read: GridReader,
    progress: Progress,
    stored: Encoded | None = None,
    hurry: bool = False,
    previous: WaveFit | None = None,
    on_reach: Callable[[GridFit], None] = lambda _: None,
) -> WaveFit:
    """Fit to `runs`, whose grids and series it may `read`, and sample. That leaves no scores.

    It starts from a `stored` fit, if given one. `previous` is the fit that chose the newest runs.
    `on_reach` hears whether the runs can reach each grid, before anything is emulated.
    """
    problem = definition.problem
    with working_on(progress, f"Wave {wave}: reading the runs"):
        plain, reduction = _with_grids(problem, runs, read)
    for grid in plain.components.fits if plain.components else ():
        on_reach(grid)
    starts, earlier_points = _warm_starts(definition, plain, stored)

    def emulate(set_aside: Sequence[int]) -> tuple[TrainingSet, Predictive]:
        training = judged(problem, replace(plain, set_aside=tuple(set_aside)))
        fitter = fitter_for(problem, training, wave)
        predictive = _emulate(fitter, problem, training, wave, starts, hurry, read)
        return with_weather(training, predictive.first), predictive

    with working_on(progress, f"Wave {wave}: fitting emulators to {len(plain.runs)} runs"):
        training, predictive, closest = settling.fit_and_settle(problem, wave, emulate, reduction)
    del reduction  # which holds all the runs' grids
    rng = problem.rng(wave, "region")
    prior = Sample(problem.inputs.draw_prior(POINTS, rng), True, 1.0)
    fit = WaveFit(definition, wave, training, predictive, prior, closest_fit=closest)
    fitter = fitter_for(problem, training, wave)
    if not definition.goal.has_region:
        return fit
    # Like focus levels, the margin ranks the runs, so a plain set-up and a noisy study have none.
    if fitter.focus and fitter.learner.shaped and not _scouted_in_vain(fit, previous):
        is_exact = np.ones(len(training.bands), bool)
        is_exact[problem.component_columns] = not training.has_weather
        fit.predictive = fit.predictive.with_margin(is_exact * margins(training, fit.regime))
        wider = tail_margin(fit, problem.rng(wave, "tails"))
        fit.predictive = fit.predictive.with_margin(is_exact * wider)
    with working_on(progress, f"Wave {wave}: sampling the region"):
        # If no point is within the bound, a few targets cannot be met, and `nth` alone counts.
        for bound in dict.fromkeys([problem.bound or np.inf, np.inf]):
            fit.bound = bound
            is_rough = partial(has_few_matches, fit)
            fit.sample = explore_wave(
                fit.region(), training.x, earlier_points, POINTS, rng, is_rough
            )
            if fit.sample.found:
                break
    return fit


def _scouted_in_vain(fit: WaveFit, previous: WaveFit | None) -> bool:
    """Whether runs have gone where a match was least unlikely, and borne out that there is none.

    The emulators no longer extrapolate there, so they need no margin.
    """
    if previous is None:
        return False
    is_new = fit.is_new_since(previous)
    x = fit.training.x[is_new]
    y = fit.outputs_for(previous, np.flatnonzero(is_new))
    return has_stalled(fit.training, fit.problem.nth, is_new) and previous.is_borne_out(x, y)


def _models_by_regime(described: FitJson) -> list[list[ModelJson]]:
    second = described.get("modes") or described.get("cliff")
    return [described["models"], second["models"] if second else []]


def points_inside(stored: Encoded, dimension: int) -> np.ndarray:
    """A stored fit's sample, or no points if it found no region."""
    points = np.frombuffer(stored.points, "<f8").reshape(-1, dimension)
    is_found = stored.emulators["sample"][0]
    return points if is_found else points[:0]


def _warm_starts(
    definition: Definition, training: TrainingSet, stored: Encoded | None
) -> tuple[list[WarmStart], np.ndarray]:
    """What a stored fit lends to each regime, and points of its region.

    It lends only as far as the study file and the runs still agree with it.
    """
    dimension = training.x.shape[1]
    nothing = [WarmStart(), WarmStart()], np.empty((0, dimension))
    if not stored or stored.emulators.get("setup") != definition.setup:
        return nothing
    described = stored.emulators
    column_of = {mark: column for column, mark in enumerate(definition.output_marks)}
    for column in definition.problem.component_columns:  # each fit has components of its own
        del column_of[definition.output_marks[column]]
    starts = [WarmStart(), WarmStart()]
    try:
        for start, encoded in zip(starts, _models_by_regime(described), strict=True):
            for model in decode_models(encoded, training.row_of):
                columns = [column_of.get(described["outputs"][j]) for j in model.columns]
                if None not in columns and not model.series:
                    moved = replace(model, columns=np.array(columns))
                    start.models[moved.key] = moved
        return starts, points_inside(stored, dimension)
    except (LookupError, TypeError, ValueError):  # a fit can always be made from nothing
        return nothing


def encode(fit: WaveFit) -> Encoded:
    ids = np.array([run.id for run in fit.training.runs], dtype=int)
    sample = fit.sample
    described = FitJson(
        runs=ids.tolist(),
        setup=fit.definition.setup,
        outputs=fit.definition.output_marks,
        models=encode_models([fitted.stored for fitted in fit.regime.models], ids),
        bound=fit.bound if np.isfinite(fit.bound) else None,
        sample=[sample.found, sample.fraction, sample.interval],
    )
    if np.any(fit.regime.margin):
        described["margin"] = np.asarray(fit.regime.margin).tolist()
    if fit.training.components:
        described["components"] = fit.training.components.encode()
    if fit.closest_fit:
        described["arrays"] = settling.encode(fit.training, fit.closest_fit)
    split = fit.predictive.split
    if split:
        own = [f.stored for f in fit.predictive.regimes[1].models if f not in fit.regime.models]
        models = encode_models(own, ids)
        if split.shown_by is None:
            past = ids[~split.in_first].tolist()
            described["cliff"] = {"outputs": split.columns.tolist(), "past": past, "models": models}
        else:
            upper = ids[split.in_first == split.first_is_upper].tolist()
            described["modes"] = {"output": split.shown_by, "upper": upper, "models": models}
    return Encoded(described, sample.points.astype("<f8").tobytes())


def decode(
    definition: Definition, runs: Sequence[Run], wave: int, read: GridReader, stored: Encoded
) -> WaveFit:
    """The fit that `encode` was given, although more of the `runs` may have ended since.

    It raises a LookupError, TypeError or ValueError if the fit must be made again.
    """
    problem = definition.problem
    described = stored.emulators
    used = set(described["runs"])
    runs = [run for run in runs if run.id in used or run.status != "done"]
    components = None
    if "components" in described:
        done = [run for run in runs if run.id in used]
        components = Components.decode(described["components"], problem, done, read)
        runs = components.added_to(problem, runs)
    training = replace(TrainingSet.of(problem, runs), components=components)
    training, closest = settling.decode(problem, training, described.get("arrays"))
    x = training.x
    y = training.y
    bands = training.bands
    learner = learner_for(problem)
    ids = list(training.row_of)
    split = None
    if "modes" in described:
        upper = np.isin(ids, described["modes"]["upper"])
        split = modes_split(x, y, bands, learner.coding, described["modes"]["output"], upper)
    elif "cliff" in described:
        past = np.isin(ids, described["cliff"]["past"])
        split = cliff_split(x, np.array(described["cliff"]["outputs"]), past, learner.coding)
    elif "thresholds" in described and not learner.noisy and _find_split(problem, training, wave):
        raise ValueError("An earlier release emulated across this cliff.")
    models = [
        _usable([build(m, x, y, bands, learner) for m in decode_models(encoded, training.row_of)])
        for encoded in _models_by_regime(described)[: 2 if split else 1]
    ]
    found, fraction, (low, high) = described["sample"]
    points = np.frombuffer(stored.points, "<f8").reshape(-1, problem.inputs.dimension).copy()
    predictive = _predictive(problem, training, split, models)
    predictive = predictive.with_margin(np.array(described.get("margin", 0.0)))
    sample = Sample(points, found, fraction, (low, high))
    bound = described.get("bound") or np.inf
    fit = WaveFit(definition, wave, training, predictive, sample, bound, closest_fit=closest)
    if "thresholds" in described and found and definition.goal.has_region:
        # An earlier release drew these points, from a region with a slightly different edge.
        inside = fit.region().contains(points)
        if inside.mean() < _STILL_INSIDE:
            raise ValueError("The sample is of another region.")
        fit.sample = replace(sample, points=points[inside])
    return fit


def _usable(models: list[FittedModel]) -> list[FittedModel]:
    """Without any finer level that is less trusted than a coarser, as earlier releases stored."""
    trusted = np.zeros(1 + max((fitted.columns.max() for fitted in models), default=0), dtype=bool)
    kept = []
    for fitted in models:
        if not (trusted[fitted.columns] & ~fitted.trusted).any():
            trusted[fitted.columns] = fitted.trusted
            kept.append(fitted)
    return kept
