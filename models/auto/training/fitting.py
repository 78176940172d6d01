"""The training loop, in PyTorch."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch.nn import functional

from cloudfree.models.auto import network
from cloudfree.models.auto.inputs import DETAIL, INPUTS
from cloudfree.models.auto.training.examples import Examples
from cloudfree.models.auto.training.sites import IS_CLOUD, IS_SHADOW, IS_THICK, KNOWN, Site

#: By the side of an example in quarters, its share of the steps. Small images are common too.
_SIDES = {16: 0.16, 32: 0.2, 64: 0.4, 128: 0.24}
_BATCH_CELLS, _POOL_BATCHES = 20 * 64 * 64, 100
_REUSE = 5  # an example takes about as long to make as to learn from this many times
_RATE = 0.0035


class Network:
    """Layers are made as ``network.forward`` first asks for them."""

    def __init__(self) -> None:
        self.layers: dict[str, tuple[torch.Tensor, torch.Tensor]] = {}
        self(torch.zeros(1, INPUTS, 8, 8), torch.zeros(1, DETAIL, 16, 16))

    def _convolve(
        self, planes: torch.Tensor, name: str, width: int, side: int, relu: bool
    ) -> torch.Tensor:
        if name not in self.layers:
            taps = planes.shape[1] * side**2
            start = torch.randn(width, taps) * ((1 if relu else 0.3) / taps) ** 0.5
            self.layers[name] = start.requires_grad_(), torch.zeros(width, requires_grad=True)
        weights, bias = self.layers[name]
        out = functional.conv2d(planes, weights.view(width, -1, side, side), bias, 1, side // 2)
        return out.relu_() if relu else out

    def __call__(self, planes: torch.Tensor, detail: torch.Tensor) -> torch.Tensor:
        using = network.Operations(
            self._convolve,
            lambda each: functional.pixel_unshuffle(each, 2),
            lambda each: functional.interpolate(each, scale_factor=2, mode="bilinear"),
        )
        return network.forward(planes, detail, using)

    def weights(self) -> network.Weights:
        return {
            name: torch.column_stack([bias, weights]).detach().numpy()
            for name, (weights, bias) in self.layers.items()
        }


def _loss(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    cloud, shadow = labels[:, IS_CLOUD], labels[:, IS_SHADOW]
    wanted = torch.stack([1 - cloud - shadow, cloud, shadow], dim=1)
    wanted *= torch.tensor(network.CLASS_WEIGHTS)[:, None, None]
    choice = -(wanted * logits[:, : network.THICK].contiguous().log_softmax(dim=1)).sum(dim=1)
    thick = functional.binary_cross_entropy_with_logits(
        logits[:, network.THICK], labels[:, IS_THICK], reduction="none"
    )
    return ((choice + 0.1 * cloud * thick) * labels[:, KNOWN]).mean()


class _Pool:
    """The latest examples of one side, from which batches are drawn."""

    def __init__(self, side: int) -> None:
        self.side, self.batch = side, min(_BATCH_CELLS // side**2, 64)
        size = self.batch * _POOL_BATCHES
        # Channels come last in memory, where PyTorch's convolutions are fastest.
        shapes = ((side // 2, side // 2, INPUTS), (side, side, DETAIL), (side, side, KNOWN + 1))
        self._parts = [torch.empty(size, *shape, dtype=torch.float16) for shape in shapes]
        self._size, self._made, self._drawn = size, 0, 0

    def draw(
        self, examples: Examples, weights: network.Weights, random: np.random.Generator
    ) -> list[torch.Tensor]:
        self._drawn += self.batch
        while self._made < self._drawn / _REUSE + 4 * self.batch:
            for example in examples.draw(self.side, weights):
                for part, planes in zip(self._parts, example, strict=True):
                    part[self._made % self._size] = torch.from_numpy(planes).permute(1, 2, 0)
                self._made += 1
        taken = random.integers(min(self._made, self._size), size=self.batch).tolist()
        flipped = [axis for axis in (1, 2) if random.random() < 0.5]
        return [part[taken].flip(flipped).float().permute(0, 3, 1, 2) for part in self._parts]


def fit(
    sites: Sequence[Site], steps: int, seed: int = 0
) -> Iterator[tuple[float, network.Weights]]:
    """Yield each step's loss, and the weights after it."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    random, model = np.random.default_rng(seed), Network()
    examples, pools = Examples(sites, random), [_Pool(side) for side in _SIDES]
    matrices, biases = zip(*model.layers.values(), strict=True)
    optimisers = (
        torch.optim.Muon(matrices, _RATE, weight_decay=0.03, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(biases, _RATE / 2),
    )
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(
            each, lambda n: min((n + 1) / 50, 1.5 * (1 - n / steps), 1)
        )
        for each in optimisers
    ]
    weights = model.weights()
    for _ in range(steps):
        pool = pools[random.choice(len(pools), p=list(_SIDES.values()))]
        planes, detail, labels = pool.draw(examples, weights, random)
        loss = _loss(model(planes, detail), labels)
        loss.backward()
        torch.nn.utils.clip_grad_norm_([*matrices, *biases], 1, error_if_nonfinite=True)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
        weights = model.weights()
        yield loss.item(), weights
