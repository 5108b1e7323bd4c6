"""Which observations say how a future reading of an output would err."""

import numpy as np

from hmwave.calibrate.covariance import total_scale
from hmwave.calibrate.from_wave import WORK_TO_CHOOSE, target_surrogate
from hmwave.calibrate.readings import FutureReadings
from hmwave.errors import InputError
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.series import point_of
from hmwave.problem.targets import Target


def observed_values(definition: Definition, output: str) -> dict[int, Target]:
    """By column, the targets with a value that an output has, or that its series has."""
    problem = definition.problem
    field = definition.field
    if field and output == problem.output_names[0]:
        errors = {"sd": float(np.median(field.sd)), "discrepancy": field.discrepancy}
        return {0: Target.model_validate({"value": float(field.values[0]), **errors})}
    point = point_of(output)
    wanted = problem.points.get(point[0] if point else output)
    names = {output, *(wanted.names if wanted else ())}
    targets = {
        column: target
        for column, (name, target) in enumerate(problem.targets.items())
        if name in names and target.value is not None
    }
    if not targets:
        raise InputError(
            f"{output!r} has no observed value, so nothing says how its readings err. Give it a "
            "target with a value and an sd, or forecast it without `observations`."
        )
    return targets


def future_readings(fit: WaveFit, output: str, columns: np.ndarray) -> FutureReadings:
    """`columns` has the place of each point of the output's series among the study's outputs."""
    problem = fit.problem
    targets = observed_values(fit.definition, output)
    first, target = next(iter(targets.items()))
    if target.period in ("mean", "sum") and not np.isin(columns, list(targets)).any():
        raise InputError(
            f"The observations of {output!r} are {target.period}s over periods, so their errors "
            "are not those of its own points. Forecast it without `observations`, or one period, "
            f"such as {problem.output_names[first]!r}."
        )
    guesses = [
        guess
        for errors in fit.training.errors
        if errors.array.columns[0] in targets
        for guess in errors.guesses
    ]
    if target.is_estimated and not guesses:
        raise InputError(
            f"Too few runs gave {output!r} to estimate its discrepancy. Add runs that report it."
        )
    factor = 1.0
    if problem.errors.estimate:
        rng = problem.rng(fit.wave, "calibrate")
        factor = total_scale(target_surrogate(fit, WORK_TO_CHOOSE, rng)[1])
    return FutureReadings(targets, guesses, factor, problem.stream(fit.wave, "residuals"))
