"""One comparison's verdict, unless the checks on it withhold that."""

import math
from dataclasses import replace

from tecvar_frames.checks.checked_rows import Alarm
from tecvar_frames.checks.harmed_groups import named_segment_alarm, unnamed_group_alarm
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.options import ranks_in_sample
from tecvar_frames.decision.verdict import Verdict, find_verdict
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.questions.answers import no_percent
from tecvar_frames.study.preparation import NOT_CROSS_FITTED
from tecvar_frames.study.study import Comparison, Study


def comparison_verdict(study: Study, comparison: Comparison, criteria: Criteria) -> Verdict:
    faults = [alarm for alarm in comparison.alarms if alarm.withholds]
    reasons = [alarm.text for alarm in faults]
    if ranks_in_sample(study.options):
        return _withheld([*reasons, NOT_CROSS_FITTED])
    fitted = comparison.fitted
    if fitted is None or any(alarm.shift is None for alarm in faults):
        return _withheld(reasons)
    if criteria.scale.uses_overall_mean and (alarm := no_percent(fitted)):
        return _withheld([*reasons, alarm.text])
    verdict = find_verdict(fitted, criteria)
    if alarm := _lost_rows_alarm(fitted, verdict):
        faults.append(alarm)
    if fatal := [alarm for alarm in faults if not survives(verdict, alarm, fitted, criteria)]:
        return _withheld([alarm.text for alarm in fatal])
    if reasons:
        stands = "The arms lost unequal shares of the outcome, but too few to change this verdict."
        return replace(verdict, reason=f"{verdict.reason} {stands}" if verdict.reason else stands)
    return verdict


def survives(verdict: Verdict, alarm: Alarm, fitted: FittedComparison, criteria: Criteria) -> bool:
    """Whether the verdict would be the same, were the effects off by all of the alarm's shift."""
    if alarm.shift is None or verdict.searched is None or not math.isfinite(sum(alarm.shift)):
        return False
    unit = verdict.searched.per_unit(verdict.group)
    lower, higher = (unit * shift for shift in alarm.shift)
    if (group := verdict.group) is not None:
        # Lost rows change the shape of an outcome by more than they move its mean.
        return group.evidence != "shape" and group.ci_high + higher < -criteria.margin
    if verdict.verdict == "within_margin" and (floor := verdict.searched.floor) is not None:
        return floor - lower > -criteria.margin
    return all(
        find_verdict(fitted, replace(criteria, margin=margin)).verdict == "open"
        for margin in (criteria.margin + higher, criteria.margin - lower)
    )


def possible_fall(comparison: Comparison, verdict: Verdict) -> float:
    """How much lower the verdict's figures could be, for the outcomes that one arm lost."""
    shifts = [alarm.shift[0] for alarm in comparison.alarms if alarm.withholds and alarm.shift]
    return sum(shifts) * verdict.searched.per_unit(None) if shifts and verdict.searched else 0.0


def _lost_rows_alarm(fitted: FittedComparison, verdict: Verdict) -> Alarm | None:
    if (group := verdict.group) is None:
        return None
    if group.conditions:
        return named_segment_alarm(fitted, group.conditions)
    return unnamed_group_alarm(fitted, group.share)


def _withheld(reasons: list[str]) -> Verdict:
    return Verdict("withheld", reason=" ".join(reasons))
