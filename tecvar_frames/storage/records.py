"""The only classes that a file can name, by their tags. `schema.py` declares their fields."""

from dataclasses import dataclass

from tecvar_frames.columns.arms import Arms
from tecvar_frames.columns.plan import Covariate, DecodingPlan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.crossfit.models import EffectModel, FoldModels
from tecvar_frames.crossfit.population import LeftOut
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.features.encoding import Category, Encoder, Numeric
from tecvar_frames.learners.abilities import InputFormat
from tecvar_frames.learners.boosting import Trees
from tecvar_frames.learners.builtin import Logistic, Nudged
from tecvar_frames.learners.external import Inputs, UserModel
from tecvar_frames.learners.extrapolation import Extrapolation
from tecvar_frames.learners.ridge import Linear
from tecvar_frames.learners.task import Blend, Constant
from tecvar_frames.new_rows.prediction import CatePredictor
from tecvar_frames.parsing.amounts import AmountStyle
from tecvar_frames.storage.findings import StoredFinding


@dataclass(frozen=True, repr=False)
class Described:
    """Stands for a value that a loaded fit only shows, such as an option's expression."""

    text: str

    def __repr__(self) -> str:
        return self.text


RECORDS: dict[str, type] = {
    "described": Described,
    "column": ColumnRef,
    "roles": Roles,
    "arms": Arms,
    "covariate": Covariate,
    "amount_style": AmountStyle,
    "plan": DecodingPlan,
    "numeric": Numeric,
    "category": Category,
    "encoder": Encoder,
    "constant": Constant,
    "blend": Blend,
    "linear": Linear,
    "logistic": Logistic,
    "nudged": Nudged,
    "extrapolation": Extrapolation,
    "trees": Trees,
    "input_format": InputFormat,
    "inputs": Inputs,
    "user_model": UserModel,
    "fold_models": FoldModels,
    "effect_model": EffectModel,
    "predictor": CatePredictor,
    "arm_counts": ArmCounts,
    "left_out": LeftOut,
    "scores": Scores,
    "alarm": StoredFinding,
}
