"""Python simulators, in a form that can travel to other processes and machines."""

import functools
import importlib
import inspect
import pickle
import sys
import sysconfig
import tempfile
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hmwave.errors import InputError, SimulatorError, suggest
from hmwave.simulate.job import Job, describe

_Packed = tuple[str | bytes, Path, dict[str, bytes]]  # the source, its folder, and modules' code


class Function:
    """A function of the parameters, given as an object or as "model.py:simulate".

    A pickled copy carries the user's modules with it, and finds the function on first use.
    """

    def __init__(self, source: Callable | str, folder: Path) -> None:
        self._source: Callable | str | bytes = source
        self._folder = folder
        self._modules: dict[str, bytes] = {}
        self._function: Callable | None = None
        self._packed: _Packed | None = None

    def __call__(self, job: Job) -> Any:
        seed = {} if job.seed is None else {"seed": job.seed}
        return self.load()(dict(job.parameters), **seed)

    @property
    def takes_seed(self) -> bool:
        """Whether it has an argument named `seed`, besides the first."""
        try:
            _, *others = inspect.signature(self.load()).parameters.values()
        except (TypeError, ValueError):
            return False
        return any(
            p.name == "seed" and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in others
        )

    def load(self) -> Callable:
        if self._function is None:
            root = self._root()
            if isinstance(self._source, str):
                self._function = _find(self._source, root)
            elif isinstance(self._source, bytes):
                self._function = pickle.loads(self._source)
            else:
                self._function = self._source
        return self._function

    def __getstate__(self) -> _Packed:
        if self._packed is None:
            source = self._source
            modules = _modules_in(self._folder)
            if callable(source):
                source = _dumps(source)
            self._packed = source, self._folder, modules
        return self._packed

    def __setstate__(self, state: _Packed) -> None:
        self._source, self._folder, self._modules = self._packed = state
        self._function = None

    def _root(self) -> Path:
        """The folder of the user's modules, made from their copies on a machine that lacks it."""
        root = self._folder
        if not all((root / name).exists() for name in self._modules):
            self._copies = tempfile.TemporaryDirectory(prefix="hmwave-")
            root = Path(self._copies.name)
            for name, code in self._modules.items():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                (root / name).write_bytes(code)
        if not callable(self._source) and str(root) not in sys.path:
            # After the standard library, which a study's `random.py` or `code.py` must not hide.
            installed = (n for n, entry in enumerate(sys.path) if str(entry).endswith("-packages"))
            sys.path.insert(next(installed, len(sys.path)), str(root))
        return root


def from_object(function: Callable) -> Function:
    if not callable(function):
        raise InputError(f"The simulator must be a function, not a {type(function).__name__}.")
    inner = function.func if isinstance(function, functools.partial) else function
    module = sys.modules.get(getattr(inner, "__module__", None) or "")
    file = getattr(module, "__file__", None)
    if module is None or file is None:
        return Function(function, Path.cwd())
    path = Path(file).absolute()
    depth = module.__name__.count(".") + (path.stem == "__init__")
    return Function(function, path.parents[min(depth, len(path.parents) - 1)])


@contextmanager
def from_name(name: str, study: Path) -> Iterator[Function]:
    """Load "model.py:simulate" or "package.module:simulate", and unload it afterwards.

    The next study in this process may have other modules of the same names.
    """
    module, _, attribute = name.rpartition(":")
    folder = study
    if module.endswith(".py"):
        path = study / module
        if not path.is_file():
            hint = suggest(path.name, (other.name for other in path.parent.glob("*.py")))
            raise InputError(f"simulator.python: there is no file {path}.{hint}")
        folder = path.parent
        name = f"{path.name}:{attribute}"
    known = set(sys.modules)
    on_path = str(folder) in sys.path
    try:
        function = Function(name, folder)
        function.load()
        yield function
    finally:
        for added in _local_modules(folder).keys() - known:
            del sys.modules[added]
        if not on_path and str(folder) in sys.path:
            sys.path.remove(str(folder))


def _find(name: str, folder: Path) -> Callable:
    module, _, attribute = name.rpartition(":")
    importlib.invalidate_caches()
    try:
        owner: Any = (
            _execute(folder / module) if module.endswith(".py") else importlib.import_module(module)
        )
    except (Exception, SystemExit) as error:
        raise InputError(
            f"simulator.python: loading {module} failed{_line(error, folder / module)}: "
            f"{describe(error)}"
        ) from error
    for part in attribute.split("."):
        if not hasattr(owner, part):
            hint = suggest(part, dir(owner))
            raise InputError(f"simulator.python: {module} has no function '{part}'.{hint}")
        owner = getattr(owner, part)
    if not callable(owner):
        raise InputError(f"simulator.python: '{attribute}' in {module} is not a function.")
    return owner


def _execute(path: Path) -> types.ModuleType:
    """Import a file afresh, under its own name unless another module has that."""
    taken = getattr(sys.modules.get(path.stem), "__file__", str(path)) != str(path)
    taken = taken or path.stem in sys.stdlib_module_names
    module = types.ModuleType(f"_simulator_{path.stem}" if taken else path.stem)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _line(error: BaseException, path: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f" at line {lines[-1]}" if lines else ""


def _local_modules(folder: Path) -> dict[str, Path]:
    """The loaded modules that were imported from `folder`, with their paths inside it."""
    modules = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and file.startswith(str(folder)) and file.endswith(".py"):
            stem = name.removeprefix("_simulator_").replace(".", "/")
            for path in (Path(f"{stem}.py"), Path(stem, "__init__.py")):
                if folder / path == Path(file) and path.parts[0] != "hmwave":
                    modules[name] = path
    return modules


def _modules_in(folder: Path) -> dict[str, bytes]:
    if folder.name.endswith("-packages") or folder == Path(sysconfig.get_path("stdlib")):
        return {}
    paths = (path for path in _local_modules(folder).values() if (folder / path).exists())
    return {str(path): (folder / path).read_bytes() for path in paths}


def _dumps(function: Callable) -> bytes:
    import cloudpickle

    module = sys.modules.get(getattr(function, "__module__", None) or "")
    path = Path(getattr(module, "__file__", None) or "")
    if (
        module
        and path.suffix == ".py"
        and path.stem not in ("__init__", *module.__name__.split("."))
    ):
        cloudpickle.register_pickle_by_value(module)  # loaded under a name that no import finds
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise SimulatorError(
            f"The simulator cannot be sent to another process ({describe(error)}). Open files "
            "and connections inside the function, or use one worker and no timeout."
        ) from error
