"""A registered function as one run has it: a fingerprint, and a copy that no later edit reaches."""

import dis
import hashlib
import inspect
import io
import pickle
import re
import sys
import sysconfig
import threading
from abc import ABC
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from importlib import import_module, metadata
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any
from uuid import uuid4

import cloudpickle

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.methods.registry import Kind, Registered

_CODE = (
    "co_code",
    "co_consts",
    "co_names",
    "co_varnames",
    "co_freevars",
    "co_argcount",
    "co_kwonlyargcount",
    "co_exceptiontable",
)
#: Code with one of these names reads a file or the environment, which no hash of the code follows.
_READS_OUTSIDE = re.compile(
    r"open(_\w+)?|read_\w+|imread|load(txt|mat|_\w+)?|fromfile|genfromtxt|memmap|urlopen"
    r"|InferenceSession|environ|getenv"
)
_CACHED = type(cache(len))
#: What Python keeps in a class for itself.
_NOT_OF_A_CLASS = (
    "__dict__",
    "__weakref__",
    "__slotnames__",
    "__firstlineno__",
    *(name for name in vars(ABC) if not name.startswith("__")),
)

_PICKLING = threading.Lock()


def _package(module: str) -> str:
    return module.partition(".")[0]


@cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    in_packages = bool({"site-packages", "dist-packages"} & set(path.parts))
    return in_packages or path.suffix != ".py" or path.is_relative_to(sysconfig.get_path("stdlib"))


@cache
def _version(package: str) -> str:
    stated = getattr(sys.modules.get(package), "__version__", "")
    with suppress(metadata.PackageNotFoundError):
        if not stated and package not in sys.stdlib_module_names:
            return metadata.version(package)
    return str(stated)


def _cached(function: FunctionType, settings: dict[str, Any]) -> Any:
    return lru_cache(**settings)(function)


def _compiled(function: FunctionType, signatures: list[Any], settings: dict[str, Any]) -> Any:
    from numba import jit

    return jit(signatures or None, **settings)(function)


def made_anew(value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
    """For a function under ``lru_cache`` or numba, the call that wraps it afresh. Else None.

    Both remember what its variables were when it was first called, so a copy must not share them.
    """
    kind = type(value)
    if kind is _CACHED:
        return _cached, (value.__wrapped__, value.cache_parameters())
    if kind.__name__ == "CPUDispatcher" and _package(kind.__module__) == "numba":
        # Nothing public tells stated signatures from those compiled so far. Keeping all is safe.
        stated = [] if getattr(value, "_can_compile", False) else value.nopython_signatures
        return _compiled, (value.py_func, stated, value.targetoptions | {"locals": value.locals})
    return None


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _imported(function: FunctionType) -> Iterator[ModuleType]:
    """The modules that it imports in its own body."""
    for code in _codes(function.__code__):
        steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname != "IMPORT_NAME":
                continue
            with suppress(ImportError):
                package = function.__globals__.get("__package__")
                name = resolve_name("." * level.argval + step.argval, package)
                yield import_module(name)
                for member in members.argval or ():
                    with suppress(ImportError):
                        yield import_module(f"{name}.{member}")


class _Describer(cloudpickle.Pickler):
    """Pickles into a hash, with the user's code spelled out and a library's by name and version."""

    def __init__(self, home: str, modules: set[str]) -> None:
        self.hash, self._home, self._modules = hashlib.sha256(), home, modules
        #: By id, with the object itself, so that no other can take its id.
        self._seen: dict[int, tuple[int, Any]] = {}
        super().__init__(SimpleNamespace(write=self.hash.update))
        self.fast = True  # or the bytes would depend on which equal values are one object

    def _is_users(self, name: str) -> bool:
        module, package = sys.modules.get(name), _package(name)
        if module is None or name == "__main__":
            return True
        file = getattr(module, "__file__", None) or ""
        if package == "cloudfree" or package in sys.stdlib_module_names:
            return False
        if not _is_installed(file) or (package == self._home and file.endswith(".py")):
            self._modules.add(name)
            return True
        return False

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return tuple(getattr(value, name) for name in _CODE)
        if isinstance(value, set | frozenset):  # whose order differs from process to process
            return sorted(_hash(each, self._home, self._modules) for each in value)
        if not isinstance(value, FunctionType | ModuleType | type):
            return made_anew(value)
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        name = getattr(value, "__qualname__", "")
        if not self._is_users(module) and "<" not in name:
            return module, name, _version(_package(module))
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return self._spelled_out(value)

    def _spelled_out(self, value: FunctionType | ModuleType | type) -> Any:
        if isinstance(value, ModuleType):
            return {key: each for key, each in vars(value).items() if not key.startswith("__")}
        if isinstance(value, type):
            members = {key: each for key, each in vars(value).items() if key not in _NOT_OF_A_CLASS}
            return value.__bases__, members
        names = {name for code in _codes(value.__code__) for name in code.co_names}
        if any(map(_READS_OUTSIDE.fullmatch, names)):
            self.hash.update(uuid4().bytes)
        return (
            value.__code__,
            (value.__defaults__, value.__kwdefaults__, vars(value)),
            [cell.cell_contents for cell in value.__closure__ or ()],
            {name: value.__globals__[name] for name in sorted(names & value.__globals__.keys())},
            list(_imported(value)),
        )


def _hash(value: Any, home: str, modules: set[str]) -> str:
    describer = _Describer(home, modules)
    describer.dump(value)
    return describer.hash.hexdigest()


def fingerprint(function: Callable[..., Any]) -> tuple[str, set[str]]:
    """The hash, and the names of the user's modules that it took in.

    It follows the function's code, defaults and variables, through the user's helpers and the
    function's own package. If any of that code reads a file or the environment, the hash is new
    each time. Raises whatever pickling does for a value that cannot be copied.
    """
    modules: set[str] = set()
    home = _package(function.__module__ or "") if isinstance(function, FunctionType) else ""
    return _hash(function, home, modules), modules


class _Copier(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, modules: set[str]) -> None:
        super().__init__(file)
        self._modules = {*modules, "__main__"}

    def reducer_override(self, value: Any) -> Any:
        anew = made_anew(value)
        if anew and (value.__module__ in self._modules or value.__module__ not in sys.modules):
            return anew
        return super().reducer_override(value)


def _pickled(function: Callable[..., Any], modules: set[str]) -> bytes:
    """With the user's modules inside, since a worker may lack them or hold an older version."""
    with _PICKLING:
        added = [
            sys.modules[name] for name in modules - cloudpickle.list_registry_pickle_by_value()
        ]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Copier(file := io.BytesIO(), modules).dump(function)
            return file.getvalue()
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


class Function:
    """Its bytes go only from the flow to its Dask workers, and never into the store or a job."""

    def __init__(self, kind: Kind, name: str, registered: Registered) -> None:
        self.kind, self.name, self.settings = kind, name, registered.settings
        #: Why it cannot be copied, if it cannot. Its results are then never reused.
        self.fault = ""
        self._function, self._pickle = registered.function, b""
        try:
            self.fingerprint, modules = fingerprint(self._function)
            self._pickle = _pickled(self._function, modules)
            self._function = pickle.loads(self._pickle)
        except Exception as error:  # a user's objects may raise anything
            self.fingerprint, self.fault = uuid4().hex, str(error) or type(error).__name__

    @property
    def identity(self) -> Any:
        """JSON-like."""
        return ["own", self.fingerprint, sorted(self.settings.items())]

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self._function).parameters

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self._function(*arguments, **keywords)
        except Exception as error:
            raise CloudfreeError(
                f"The {self.kind} {self.name} raised {type(error).__name__}: {error}"
            ) from error

    def check_copied(self) -> None:
        """Refuse to send it to another process if it cannot go."""
        if self.fault:
            raise InputError(
                f"The {self.kind} {self.name} cannot be sent to Dask's workers ({self.fault}). "
                "Make that value inside the function."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        self.check_copied()
        settings = tuple(self.settings.items())
        return _arrived, (self.kind, self.name, settings, self.fingerprint, self._pickle)


@lru_cache(maxsize=16)
def _arrived(kind: Kind, name: str, settings: Any, made: str, pickled: bytes) -> Function:
    """One object for all of a run's tasks, so that they share one run."""
    function = object.__new__(Function)
    function.kind, function.name, function.settings = kind, name, dict(settings)
    function.fingerprint, function.fault = made, ""
    function._function, function._pickle = pickle.loads(pickled), pickled
    return function
