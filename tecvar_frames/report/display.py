"""What a fit shows at a terminal and in a notebook. It describes the study, and decides nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from tecvar_frames.core.errors import keys_label, listing
from tecvar_frames.core.options import for_outcome
from tecvar_frames.inference.scale import OUTCOME_UNITS
from tecvar_frames.report import tables
from tecvar_frames.report.design import arm_means, control_words, design_sentences
from tecvar_frames.report.markup import in_a_notebook, paragraphs
from tecvar_frames.report.notes import study_notes
from tecvar_frames.report.summary import wrapped
from tecvar_frames.report.units import Units
from tecvar_frames.study.messages import fit_warnings
from tecvar_frames.study.study import Comparison, Study

# Each comparison that is shown takes a pass over its scores.
MOST_SHOWN = 20
_HEADINGS = ("Outcome", "Control rows", "Treated rows", "Control mean", "Treated mean")
_BLANK = "–"


@dataclass(frozen=True)
class Display:
    """Holds a table of the arms' rows and means, between two texts."""

    design: str
    rows: Sequence[Sequence[str]] = ()
    findings: str = ""

    def text(self) -> str:
        table = [_HEADINGS, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in table
        )
        return "\n\n".join(
            filter(None, [wrapped(self.design), "\n".join(lines), wrapped(self.findings)])
        )

    def html(self) -> str:
        table = tables.plain(_HEADINGS, self.rows) if self.rows else ""
        return in_a_notebook(paragraphs(self.design) + table + paragraphs(self.findings))


def display(study: Study, comparisons: Sequence[Comparison]) -> Display:
    shown = comparisons[:MOST_SHOWN]
    rows = [_row(study, comparison) for comparison in shown]
    remarks = []
    if len(comparisons) > len(shown):
        remarks.append(
            f"The table shows the first {len(shown)} of {len(comparisons):,} comparisons."
        )
    if any(_BLANK in row for row in rows):
        remarks.append("A mean is left out where a warning says that it cannot be trusted.")
    warnings = [f"Warning: {text}" for text in fit_warnings(study, comparisons)]
    return Display(
        " ".join(_design(study, comparisons, shown)),
        rows,
        "\n\n".join([*remarks, *warnings, _next_call(study)]),
    )


def _design(
    study: Study, comparisons: Sequence[Comparison], shown: Sequence[Comparison]
) -> list[str]:
    roles, labels = study.roles, study.plan.arms.labels
    sentences = [
        "This is a fitted study, on which nothing has been decided yet.",
        f"It compares {listing(labels[1:])} with {control_words(study)} in the column "
        f"{roles.treatment.name!r}.",
    ]
    if roles.by:
        sentences.append(
            f"Each group of {listing(ref.name for ref in roles.by)} is analysed separately."
        )
    if cluster := roles.optional.get("cluster"):
        sentences.append(f"The rows are clustered by {cluster.name!r}.")
    if not (names := [covariate.name for covariate in study.plan.covariates]):
        sentences.append("There are no covariates.")
    elif roles.covariates_named:
        sentences.append(f"The means are adjusted for {listing(names)}.")
    sentences += [note.in_full for note in study_notes(study, comparisons)]
    sentences += dict.fromkeys(text for own in shown for text in design_sentences(study, own))
    return sentences


def _row(study: Study, comparison: Comparison) -> list[str]:
    name = comparison.outcome.name
    if not for_outcome(study.options, name)["higher_is_better"]:
        name += " (lower is better)"
    keys = list(zip((ref.name for ref in study.roles.by), comparison.group, strict=True))
    if len(arms := study.plan.arms.labels) > 2:
        keys.append(("arm", arms[comparison.arm]))
    name = ", ".join(filter(None, [name, keys_label(keys)]))
    if (fitted := comparison.fitted) is None:
        return [name, *[_BLANK] * 4]
    means = _BLANK, _BLANK
    findings = [*comparison.findings, *study.findings_on(comparison.outcome)]
    # Estimates from a comparison that cannot be trusted would only be quoted.
    if not any(finding.withholds and finding.shift is None for finding in findings):
        means = Units(fitted.binary, OUTCOME_UNITS, True).levels(*arm_means(fitted))
    return [name, *(f"{count:,}" for count in fitted.enrolled_by_arm), *means]


def _next_call(study: Study) -> str:
    """Leave the margins blank, as a number that was pasted would be one that nobody chose."""
    names = [ref.name for ref in study.roles.outcomes]
    margin, each = "...", ""
    if len(names) > 1:
        entries = [f"{name!r}: ..." for name in names]
        margin, each = f"{{{', '.join(entries)}}}", " in each outcome"
    return (
        f"Next: choose the largest loss that you accept{each}, which is the non-inferiority "
        f"margin, and call summary(margin={margin}) on this fit. A margin is a number in the "
        "outcome's units, or a percentage such as '2%'. Add goal= to name an outcome that must "
        "improve. decide() gives the same decision as a table, and report() writes it as a page."
    )
