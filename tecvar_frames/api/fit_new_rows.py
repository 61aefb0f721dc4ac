"""Defines the methods of `RiskFit` that apply it to other rows."""

from typing import Any

from tecvar_frames.api.fit_content import FitContent, Frame
from tecvar_frames.core.forking import refuse_dead_fork
from tecvar_frames.new_rows.rule import Rule


class NewRowMethods(FitContent[Frame]):
    def predict(self, frame: Any) -> Any:
        """Predict the effect, `cate`, of each new row. The result keeps the order and the index.

        `frame` needs only the effect covariates and the `by` columns. A group that was not fitted
        gets null. A LazyFrame or a Dask frame stays lazy. The models have seen the training rows,
        so judge those with `scores()`. Rows unlike the study's, in a column that matters, draw a
        warning.
        """
        refuse_dead_fork()
        return self._predictor(frame)

    def rule(self, segment: str) -> Rule:
        """Turn the text of a `segment` into a rule that selects its rows in a frame or a database.

        It takes the text from any of this fit's tables, also after `save` and `load`, or SQL of
        your own over the fit's covariates, such as `"age" >= 65 AND "plan" IN ('free', 'basic')`.
        """
        refuse_dead_fork()
        return Rule(segment, self._rule_basis)
