"""The verdict on the setting in use today, in words."""

from hmwave.problem.parameters import spelt
from hmwave.schema import DefaultVerdict

_LISTED = 4  # parameters, and as many reasons


def _some(words: list[str]) -> str:
    more = f" and {len(words) - _LISTED} more" * (len(words) > _LISTED)
    return ", ".join(words[:_LISTED]) + more


def verdict_sentence(verdict: DefaultVerdict, is_whole: bool) -> str:
    """A default `is_whole` if every parameter that varies has one."""
    values = _some([f"{name} = {spelt(value)}" for name, value in verdict["setting"].items()])
    subject = "The default setting" if is_whole else f"The default {values}"
    if verdict["nroy"]:
        return f"{subject} is not ruled out{', with some values of the rest' * (not is_whole)}."
    scores = verdict["implausibility"]
    reasons = _some(
        [
            f"'{name}' (implausibility {scores[name]:.1f})" if name in scores else name
            for name in verdict["ruled_out_by"]
        ]
    )
    if is_whole or not scores:
        return f"{subject} is ruled out by {reasons}."
    return f"{subject} is ruled out: the closest setting found with it misses {reasons}."
