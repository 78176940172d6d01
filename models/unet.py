"""A small U-Net: trained with torch, and run through ONNX so that using it needs no torch."""

import copy
import io
import json
import warnings
from typing import Any, Self

import numpy as np

from cloudfree.errors import import_extra
from cloudfree.models.contract import UNLABELLED, Classifier, Samples
from cloudfree.sensors.units import NODATA

_WIDTHS = (16, 24, 32)
_CROP, _BATCH = 48, 16
_STEPS, _MOST_ROUNDS, _PATIENCE = 25, 60, 6
#: The crop and the steps of a round for few labels. docs/assessment.md has what that costs.
_BRIEF = 24, 10


def _network(torch: Any, bands: int, classes: int) -> Any:
    nn = torch.nn

    def twice(given: int, made: int) -> Any:
        layers = [
            [nn.Conv2d(each, made, 3, padding=1), nn.BatchNorm2d(made), nn.ReLU()]
            for each in (given, made)
        ]
        return nn.Sequential(*layers[0], *layers[1])

    class Network(nn.Module):  # type: ignore[name-defined]
        def __init__(self) -> None:
            super().__init__()
            self.down = nn.ModuleList(map(twice, (bands, *_WIDTHS), _WIDTHS))
            self.up = nn.ModuleList(twice(_WIDTHS[n + 1] + _WIDTHS[n], _WIDTHS[n]) for n in (1, 0))
            # The pixel's own bands reach the last layer too, which helps when labels are few.
            self.head = nn.Conv2d(_WIDTHS[0] + bands, classes, 1)

        def forward(self, image: Any) -> Any:
            skips = [self.down[0](image)]
            for level in self.down[1:]:
                skips.append(level(nn.functional.max_pool2d(skips[-1], 2)))
            out = skips.pop()
            for level in self.up:
                out = level(
                    torch.cat([nn.functional.interpolate(out, scale_factor=2), skips.pop()], 1)
                )
            return self.head(torch.cat([out, image], 1))

    return Network()


class Unet(Classifier):
    """Three levels. It sees under 24 pixels each way, so tiles with its halo leave no seam."""

    kind, member, halo, align = "unet", "network.onnx", 24, 4

    def _normal(self, image: np.ndarray) -> np.ndarray:
        mean, spread = (
            np.array(self.about_[key], np.float32)[:, None, None] for key in ("mean", "spread")
        )
        return np.where(image == NODATA, np.float32(0), (image - mean) / spread)

    def fit(self, samples: Samples) -> Self:
        return self._fit(samples, _CROP, _STEPS)

    def fit_briefly(self, samples: Samples) -> Self:
        return self._fit(samples, *_BRIEF)

    def _fit(self, samples: Samples, side: int, steps: int) -> Self:
        torch = import_extra("torch", "unet", "Training a U-Net")
        onnx = import_extra("onnx", "unet", "Training a U-Net")
        codes = np.unique(samples.labels)
        self.about_ = {
            "mean": samples.pixels.mean(axis=0).tolist(),
            "spread": (samples.pixels.std(axis=0) + 1).tolist(),
            "codes": codes.tolist(),
        }
        with torch.random.fork_rng():
            torch.manual_seed(self.seed)
            network = self._train(torch, samples, codes, side, steps)
        exported, sides = io.BytesIO(), {2: "rows", 3: "columns"}
        with warnings.catch_warnings(action="ignore"):  # the newer exporter takes seconds longer
            torch.onnx.export(
                network, (torch.zeros(1, samples.pixels.shape[1], 8, 8),), exported, dynamo=False,
                input_names=["image"], output_names=["logits"],
                dynamic_axes={"image": sides, "logits": sides},
            )  # fmt: skip
        model = onnx.load_from_string(exported.getvalue())
        onnx.helper.set_model_props(model, {"cloudfree": json.dumps(self.about_)})
        self._open(model.SerializeToString())
        return self

    def _train(self, torch: Any, samples: Samples, codes: np.ndarray, side: int, steps: int) -> Any:
        """Stop when the loss on a fifth of the training patches has ceased to fall."""
        random = np.random.default_rng(self.seed)
        known = np.isin(samples.patch_labels, codes)
        targets = np.where(known, np.searchsorted(codes, samples.patch_labels), UNLABELLED)
        order = random.permutation(np.flatnonzero(known.any(axis=(1, 2))))
        watched, taught = order[: min(len(order) // 5, 32)], order[min(len(order) // 5, 32) :]
        # A class must not be left to the watched patches alone.
        if len(np.unique(targets[taught])) <= len(codes) or not len(watched):
            watched, taught = order[:32], order
        counts = np.bincount(targets[known], minlength=len(codes))
        weight = torch.tensor((counts.sum() / np.maximum(counts, 1)) ** 0.5, dtype=torch.float32)
        loss = torch.nn.CrossEntropyLoss(weight, ignore_index=UNLABELLED)
        network = _network(torch, samples.pixels.shape[1], len(codes))
        optimiser = torch.optim.AdamW(network.parameters(), 3e-3)
        slower = torch.optim.lr_scheduler.ReduceLROnPlateau(optimiser, factor=0.3, patience=2)
        side = min(side, targets.shape[1])

        def crop(patch: int) -> tuple[np.ndarray, np.ndarray]:
            labelled = np.flatnonzero(known[patch])
            middle = np.array(divmod(random.choice(labelled), targets.shape[2]))
            top, left = np.clip(
                middle - random.integers(side // 4, side * 3 // 4, 2), 0, targets.shape[1] - side
            )
            part, turns = np.s_[..., top : top + side, left : left + side], int(random.integers(4))
            return np.rot90(self._normal(samples.patches[patch][part]), turns, (1, 2)), np.rot90(
                targets[patch][part], turns
            )

        best, least, waited = network, np.inf, 0
        for _ in range(_MOST_ROUNDS):
            network.train()
            for _ in range(steps):
                images, labels = map(
                    np.stack, zip(*map(crop, random.choice(taught, _BATCH)), strict=True)
                )
                optimiser.zero_grad()
                loss(network(torch.from_numpy(images)), torch.from_numpy(labels)).backward()
                optimiser.step()
            with torch.no_grad():
                logits = network.eval()(torch.from_numpy(self._normal(samples.patches[watched])))
                now = float(loss(logits, torch.from_numpy(targets[watched])))
            slower.step(now)
            waited = 0 if now < 0.98 * least - 0.002 else waited + 1
            if now < least:
                best, least = copy.deepcopy(network), now
            if waited >= _PATIENCE:
                break
        return best.eval()

    def _open(self, dumped: bytes) -> None:
        runtime = import_extra("onnxruntime", "unet", "Running a U-Net")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1  # chunks already fill the cores
        options.enable_cpu_mem_arena = False
        try:
            self.session_ = runtime.InferenceSession(dumped, options, ["CPUExecutionProvider"])
            self.about_ = json.loads(self.session_.get_modelmeta().custom_metadata_map["cloudfree"])
        except Exception as error:  # onnxruntime's errors share no base
            raise ValueError(str(error).splitlines()[0]) from error
        self._dumped = dumped

    def predict(self, image: np.ndarray, where: np.ndarray) -> np.ndarray:
        rows, cols = where.shape
        padded = np.pad(
            self._normal(image), ((0, 0), (0, -rows % self.align), (0, -cols % self.align))
        )
        found = np.zeros(where.shape, np.intp)
        # In strips, since the layers of a whole tile would take a gigabyte.
        step = max(64, 2**17 // cols // self.align * self.align)
        for top in range(0, rows, step):
            if where[top : top + step].any():
                first = max(top - self.halo, 0)
                strip = np.ascontiguousarray(padded[None, :, first : top + step + self.halo])
                logits = self.session_.run(None, {"image": strip})[0][0]
                found[top : top + step] = logits.argmax(axis=0)[top - first :][
                    : min(step, rows - top), :cols
                ]
        return np.array(self.about_["codes"], np.int16)[found[where]]

    def dump(self) -> bytes:
        return self._dumped

    @classmethod
    def load(cls, dumped: bytes) -> Self:
        model = cls()
        model._open(dumped)
        return model
