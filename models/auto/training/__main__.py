"""Train the network, and write its weights."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from cloudfree.errors import import_extra
from cloudfree.models.auto.network import WEIGHTS_FILE
from cloudfree.models.auto.training.sites import Site, load_sites

_STEPS = 7000


def _fold(sites: list[Site], number: int) -> set[str]:
    """The names in one of two halves: some whole sites, and every second chip of L8 Biome."""
    whole = (
        {"belgium_town", "bolzano", "chips/sentinel2"},
        {"alberta", "exeter_hls", "chips/landsat5"},
    )
    chips = [site.name for site in sites if site.name.startswith("l8biome")]
    return whole[number - 1] | set(chips[number - 1 :: 2])


def main(
    data: Annotated[Path, typer.Argument(help="The folder of real imagery.", exists=True)],
    out: Annotated[Path, typer.Option(help="The file to write.")] = WEIGHTS_FILE,
    leave_out: Annotated[
        int | None, typer.Option(help="A half of the sites.", min=1, max=2)
    ] = None,
    steps: Annotated[int, typer.Option(min=1)] = _STEPS,
) -> None:
    """Train the network of --mask auto. It needs the extras unet and csmask."""
    import_extra("torch", "unet", "Training auto")
    from cloudfree.models.auto.training.fitting import fit

    sites, losses = load_sites(data), []
    unseen = _fold(sites, leave_out) if leave_out else set()
    for loss, weights in fit([site for site in sites if site.name not in unseen], steps):
        losses.append(loss)
        if len(losses) % 500 == 0 or len(losses) == steps:
            print(f"step {len(losses)}: loss {np.mean(losses[-500:]):.3f}", flush=True)
        if len(losses) == steps:
            with out.open("wb") as file:
                halves = {name: each.astype(np.float16) for name, each in weights.items()}
                np.savez(file, allow_pickle=False, **halves)


if __name__ == "__main__":
    typer.run(main)
