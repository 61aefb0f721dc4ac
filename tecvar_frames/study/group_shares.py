"""Holds the `by` groups' treated shares against each other, once for each arm."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add

from tecvar_frames.checks.by_groups import unequal_groups_warning
from tecvar_frames.checks.missing_outcomes import rows_as_assigned
from tecvar_frames.study.messages import keys_label
from tecvar_frames.study.study import Pending, Study


def group_warnings(study: Study, pending: Sequence[Pending]) -> list[str]:
    plan, warnings = study.plan, []
    by, outcome = [ref.name for ref in plan.roles.by], plan.roles.outcomes[0]
    for arm in range(1, len(plan.arms.labels)):
        own = [
            item
            for item in pending
            if (item.comparison.outcome, item.comparison.arm) == (outcome, arm)
            and item.counts.total
        ]
        if len(own) < 2:
            continue
        select = partial(rows_as_assigned, plan=plan, outcome=outcome, arm=arm)
        groups = {
            keys_label(zip(by, item.comparison.group, strict=True)): item.batches.map(select)
            for item in own
        }
        counts = reduce(add, (replace(item.counts, clusters=None) for item in own))
        if warning := unequal_groups_warning(by, groups, counts, study.options):
            warnings.append(warning)
    return warnings
