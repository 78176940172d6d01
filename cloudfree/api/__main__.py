"""Prints commands.pyi."""

import inspect

from cloudfree.api import commands
from cloudfree.api.keywords import stub

functions = filter(inspect.isfunction, vars(commands).values())
print(stub(each for each in functions if hasattr(each, "__signature__")), end="")
