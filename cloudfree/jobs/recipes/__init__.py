"""Ready-made methods, most of them published, each a job file in this folder."""

from importlib.resources import files

from cloudfree.errors import unknown_name


def recipe_names() -> list[str]:
    """The names that ``--recipe`` takes."""
    return sorted(
        each.name[:-5] for each in files(__name__).iterdir() if each.name.endswith(".yaml")
    )


def recipe_text(name: str) -> str:
    """The job file. Its first line is a comment that says what it makes."""
    if name not in recipe_names():
        raise unknown_name("recipe", name, recipe_names())
    return files(__name__).joinpath(f"{name}.yaml").read_text(encoding="utf-8")
