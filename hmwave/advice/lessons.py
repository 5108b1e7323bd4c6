"""What the emulators learned of the simulator, in the user's terms."""

from hmwave.fit.model import FittedModel
from hmwave.problem.problem import Problem
from hmwave.schema import OutputDiagnosis

_SCALES = {"log": "a log", "sqrt": "a square-root", "square": "a squared", "logit": "a logit"}
_COUNTS = (
    "One combination",
    *(f"{n} combinations" for n in ("Two", "Three", "Four", "Five", "Six")),
)
_MOST_NAMES = 5
_SOUND = 0.9  # of the variance: an emulator that predicts less is no witness to the output's shape


def _subject(names: list[str], one: str, many: str) -> str:
    """The names as a sentence's subject, with its verb for one or for many."""
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    if len(names) == 1:
        return f"{names[0]} {one}"
    return f"{', '.join(names[:-1])} and {names[-1]} {many}"


def learned(
    problem: Problem, fitted: FittedModel, column: int, entry: OutputDiagnosis
) -> list[str]:
    """Sentences on an output's emulator of all runs. Only parameters that matter are named."""
    output = problem.output_names[column]
    space = problem.inputs
    sentences = []
    if len(fitted.columns) > 1:
        return []  # the shapes are those of principal components, and not this output's
    if scale := fitted.scale:
        mirrored = ", measured down from above its largest value" * (scale.width < 0)
        sentences.append(f"{output} is emulated on {_SCALES[scale.name]} scale{mirrored}.")
    lessons = fitted.model.emulators[0].lessons()
    if not (lessons and entry["trusted"] and entry["explained"] >= _SOUND):
        return sentences
    places = [place for place, name in enumerate(space.names) if name in entry["important"]]
    effects: dict[str, list[str]] = {}
    for place in (place for place in places if lessons.warps[place]):
        parameter = space.parameters[place]
        low = lessons.warps[place] > 0
        effect = f"mostly near the {'low' if low else 'high'} end of the range"
        if low and lessons.log_like and parameter.scale == "linear" and parameter.range[0] >= 0:
            effect = "on a log-like scale"
        effects.setdefault(effect, []).append(space.names[place])
    sentences += [f"{_subject(names, 'acts', 'act')} {how}." for how, names in effects.items()]
    if (count := lessons.combinations) and count < len(places):
        which = "rescaled parameters" if effects else "parameters"
        verb = "explain" + "s" * (count == 1)
        sentences.append(f"{_COUNTS[count - 1]} of the {which} {verb} {output}.")
    # On a scale, the amplitude is not that of the output itself.
    for sign, side in ((1, "high"), (-1, "low")) if not (scale or problem.scales[column]) else ():
        if names := [space.names[place] for place in places if lessons.slopes[place] == sign]:
            sentences.append(f"{output} varies more where {_subject(names, 'is', 'are')} {side}.")
    return sentences
