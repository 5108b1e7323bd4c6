"""A wave in one line, for a terminal or a notebook."""

from hmwave.advice.wording import roughly, share
from hmwave.schema import WaveEntry
from hmwave.tables import counted


def worst_output(wave: WaveEntry) -> str | None:
    """The output that is emulated worst. Scores from an earlier release name none."""
    named = wave.get("worst_output")
    return named if named in wave["max_sd"] else next(iter(wave["max_sd"]), None)


def wave_line(wave: WaveEntry) -> str:
    runs = counted(wave["runs"], "run") + (f" ({wave['failed']} failed)" if wave["failed"] else "")
    name = worst_output(wave)
    spread = f"largest sd {name} {roughly(wave['max_sd'][name])}" if name else "no emulator"
    if wave["nroy_fraction"] is None:
        return f"Wave {wave['wave']}: {runs}; {spread}"
    left = (
        f"NROY {share(wave['nroy_fraction'])}" if wave["nroy_fraction"] else "no NROY point found"
    )
    matches = counted(wave["matches"], "match")
    verdict: str = wave["verdict"]
    if verdict == "continue" and "does_not_fit" in wave:
        is_sure = wave["nroy_fraction"] and "widened" not in wave
        verdict = "does not fit" if is_sure else "may not fit"
    return f"Wave {wave['wave']}: {runs}, {matches}; {left}; {spread}; {verdict}"
