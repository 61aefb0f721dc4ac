"""Defines the methods of `RiskFit` that judge harm against a margin."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, Unpack, overload

from tecvar_frames.api.fit_content import FitContent, Frame
from tecvar_frames.api.signatures import documents
from tecvar_frames.checks.wording import describe
from tecvar_frames.core import files, option_checks
from tecvar_frames.core.options import DecisionOptions, HarmOptions, Margin
from tecvar_frames.decision.launch import all_metrics, launch_table, launches
from tecvar_frames.decision.metric import each_metric, new_warnings
from tecvar_frames.decision.study_criteria import (
    StudyCriteria,
    list_segments,
    study_criteria,
)
from tecvar_frames.decision.verdict import VERDICT
from tecvar_frames.harm.segment_table import SEGMENTS
from tecvar_frames.report import figures, page
from tecvar_frames.report.contents import make_page
from tecvar_frames.report.summary import summarise
from tecvar_frames.study.messages import gather, warn_all


class DecisionMethods(FitContent[Frame]):
    @documents(DecisionOptions)
    def decide(self, margin: Margin = 0, **options: Unpack[DecisionOptions]) -> Frame:
        """Decide over all outcomes: `ship`, `ship_except`, `hold`, `open` or `withheld`.

        With `min_share=1`, only the averages must be shown to be within their margins, which takes
        about as many rows as an ordinary test. The default asks that of groups of 10% too.

        For `ship_except`, pass the `segment` column's text to `rule` to get the rows to exclude.
        `margin` is the non-inferiority margin, as in `verdict`. It applies to the goals and to
        the other outcomes, which are the guardrails.
        """
        asked = self._criteria(margin, options, DecisionOptions)
        with self._working():
            decided = launches(*self._fit, asked, only_for_table=True)
            table = launch_table(self._study, decided)
            return self._deliver(table, new_warnings(all_metrics(decided)))

    @documents(HarmOptions)
    def verdict(self, margin: Margin = 0, **options: Unpack[HarmOptions]) -> Frame:
        """Give each outcome a verdict: `harm`, `within_margin`, `open` or `withheld`.

        `margin` is the non-inferiority margin, which is the loss that you can accept in a group's
        average. It is a number in the outcome's units, or a percentage of the group's own control
        mean such as "5%", or a mapping with one for each outcome. Harm is looked for in groups of
        any size, whatever `min_share` is. `floor` is a lower confidence limit for the groups of at
        least `min_share`, and says nothing of individuals.

        The result holds for one analysis of the data. For sequential testing, in which you rerun it
        as the study grows, pass `planned_rows`.
        """
        asked = self._criteria(margin, options, HarmOptions)
        tables, findings = {}, []
        with self._working():
            for metric in each_metric(*self._fit, asked):
                comparison = metric.comparison
                findings.append((comparison.label, metric.verdict.new_findings))
                tables[comparison.keys] = metric.verdict.table().drop("n")
        result = self._answer(
            VERDICT, lambda _, comparison: tables[comparison.keys], comparisons=self._comparisons
        )
        warn_all(gather(findings))
        return result

    @documents(HarmOptions)
    def segments(self, top: int = 10, **options: Unpack[HarmOptions]) -> Frame:
        """List the `top` groups of one or two conditions that fare worst, lowest `ci_high` first.

        `segment` is a predicate for `pl.sql_expr` or DuckDB; for a warehouse, pass it to `rule`.
        The intervals are corrected for multiple comparisons, and `n` counts a segment's own
        rows. No group under `min_share` is listed if you pass it. Otherwise smaller groups are
        listed too, where they are shown to be harmed.
        """
        top = option_checks.whole_number("top", top, 1)
        asked = self._criteria(0, options, HarmOptions)
        is_strict = "min_share" in options
        return self._answer(
            SEGMENTS,
            lambda fitted, own: list_segments(fitted, asked.of(own), top, is_strict=is_strict),
            scale=asked.of(self._comparisons[0]).scale,
            comparisons=self._comparisons,
        )

    @documents(DecisionOptions)
    def summary(self, margin: Margin = 0, **options: Unpack[DecisionOptions]) -> str:
        """Put `decide` into plain words: what to do, why, any warning, and the next step."""
        asked = self._criteria(margin, options, DecisionOptions)
        with self._working():
            decided = launches(*self._fit, asked)
            text = summarise(self._study, decided, asked)
        warn_all(new_warnings(all_metrics(decided)))
        return text

    @overload
    def report(
        self, path: str | os.PathLike[str], margin: Margin = 0, **options: Unpack[DecisionOptions]
    ) -> Path: ...
    @overload
    def report(
        self, path: IO[bytes], margin: Margin = 0, **options: Unpack[DecisionOptions]
    ) -> IO[bytes]: ...
    @documents(DecisionOptions)
    def report(
        self,
        path: str | os.PathLike[str] | IO[bytes],
        margin: Margin = 0,
        **options: Unpack[DecisionOptions],
    ) -> Path | IO[bytes]:
        """Write one HTML file that works offline, and return its path.

        It opens with one screen for whoever decides, which gives the decision, the next step and a
        row for each goal and guardrail. The warnings, the evidence and the options are folded away
        for the analyst. If the write fails, an existing file stays whole. `path` may also be a
        binary file. Without Matplotlib, the page has no pictures.
        """
        target = files.writable_path(path, "risk.html")
        asked = self._criteria(margin, options, DecisionOptions)
        if not (plots := figures.has_matplotlib()):
            warn_all([f"The report has no curves. {figures.INSTALL_HINT}"])
        with self._working():
            decided = launches(*self._fit, asked)
            text = page.render(make_page(self._study, decided, asked), plots=plots)
        warn_all(new_warnings(all_metrics(decided)))
        with files.written_whole(target) as file:
            file.write(text.encode(errors="backslashreplace"))
        return target

    def _criteria(self, margin: Any, given: Mapping[str, Any], accepted: type) -> StudyCriteria:
        option_checks.refuse_unknown(given, accepted)
        asked = study_criteria(*self._fit, margin, given)
        warn_all(map(describe, asked.findings))
        return asked
