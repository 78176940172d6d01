"""Prints commands.pyi."""

import inspect

from cloudfree.ui.api import commands
from cloudfree.ui.api.keywords import stub

functions = filter(inspect.isfunction, vars(commands).values())
print(stub(each for each in functions if hasattr(each, "__signature__")), end="")
