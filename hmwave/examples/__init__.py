"""Test simulators and their study files.

Example NAME is NAME.toml and NAME.py, with NAME.in if it has an input template.
"""

from pathlib import Path

_HERE = Path(__file__).parent
_COPIED_AS = {".toml": "study.toml", ".py": "model.py", ".in": "input.txt"}
NAMES = sorted(path.stem for path in _HERE.glob("*.toml"))


def files(name: str) -> dict[str, str]:
    """The texts of an example's files, by their names in a study's folder."""
    sources = {copy: _HERE / (name + ending) for ending, copy in _COPIED_AS.items()}
    return {copy: path.read_text("utf-8") for copy, path in sources.items() if path.exists()}
