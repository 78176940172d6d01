"""Every error that cloudfree raises on purpose."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class CloudfreeError(Exception):
    """The run failed. The command line exits with 1."""


class InputError(CloudfreeError):
    """The job is wrong, and trying again cannot help. The command line exits with 2."""


class LoginError(InputError):
    """A provider refused the user's credentials, which must not be sent again."""


class OutageError(CloudfreeError):
    """A host stayed unavailable for longer than the job may wait. No scene is to blame."""


class ChangedError(CloudfreeError):
    """A source file was replaced after the job had begun to read it."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} has changed since the job began, so its pixels no longer fit their "
            "mask. Run the job again, or load it again. Finished work on other files is kept."
        )


class PassingError(CloudfreeError):
    """A fault that may be gone on the next try. Tasks are retried for these alone."""


class StoreError(PassingError):
    """The store or the output location could not be read or written."""


class SearchError(PassingError):
    """A catalogue did not give its whole answer."""


class ReadError(PassingError):
    """One source file could not be read."""


class SceneError(PassingError):
    """Some scenes could not be read. ``reasons`` maps each scene's id to the cause."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        super().__init__(reasons)
        self.reasons = dict(reasons)

    def __str__(self) -> str:
        return "; ".join(f"{scene}: {reason}" for scene, reason in self.reasons.items())


class PassingSceneError(SceneError):
    """The same, for scenes that have not yet failed often enough to be left out."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not one of ``known``, with the nearest as a hint."""
    choices = list(known)
    swapped = [each for each in choices if sorted(each) == sorted(name.lower())]
    near = swapped or get_close_matches(name.lower(), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f"In the cloudfree folder, run: pip install '.[{extra}]'"
        ) from error
