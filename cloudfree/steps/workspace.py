"""A plan made ready for work."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from cloudfree.masks import Mask
from cloudfree.plan import Plan
from cloudfree.plan.methods import build_masks, mask_names
from cloudfree.rasters import Reader
from cloudfree.rules import Rule
from cloudfree.sensors import SENSORS
from cloudfree.steps.clip import Clip
from cloudfree.steps.mask_set import MaskSet
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.sample import SampleLayout
from cloudfree.steps.tiling import Tiling
from cloudfree.store import Store


@dataclass(frozen=True, eq=False)
class Workspace:
    """Only holds the parts of a run. A function that needs one or two is given just those."""

    plan: Plan
    store: Store
    #: Masks always take the nearest pixel. The output's bands follow ``--resampling``.
    reader: Reader
    output_reader: Reader
    masking: MaskSet
    rules: Sequence[Rule]
    clip: Clip
    tiling: Tiling
    passes: PassIndex
    sample: SampleLayout

    @classmethod
    def open(cls, plan: Plan, store: Store, without: Collection[str] = ()) -> "Workspace":
        """Build the parts, leaving out the scenes whose ids are in ``without``."""
        rules, clip = plan.rules(), Clip(plan.window, plan.clip, plan.covered)
        masks = build_masks(mask_names(plan.job), plan.mask_setup())
        masking, every = MaskSet(plan, masks, rules), PassIndex(plan, ())
        reader = Reader(SENSORS[plan.sensor], plan.grid, store, plan.coarsening)
        reader = reader.with_whole_footprints() if plan.interpolated else reader
        return cls(
            plan=plan,
            store=store,
            reader=reader,
            output_reader=reader.bilinear() if plan.job.resampling == "bilinear" else reader,
            masking=masking,
            rules=rules,
            clip=clip,
            tiling=Tiling(plan, clip, masking.reach, every.at),
            passes=PassIndex(plan, without) if without else every,
            sample=SampleLayout(plan, clip),
        )

    def with_masks(self, masks: Sequence[Mask]) -> "Workspace":
        """The same scenes and grid under other masks."""
        masking = MaskSet(self.plan, masks, self.rules)
        tiling = Tiling(self.plan, self.clip, masking.reach, self.tiling.passes_at)
        return replace(self, masking=masking, tiling=tiling)
