"""A registered function as one run has it: a copy that no later edit reaches, and that travels."""

import inspect
import io
import pickle
import sys
import threading
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any
from uuid import uuid4

import cloudpickle

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.plugins.fingerprint import fingerprint, made_anew
from cloudfree.plugins.registry import Kind, Registered

_PICKLING = threading.Lock()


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
