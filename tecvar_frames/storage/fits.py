"""What a saved fit holds, and the fit that is rebuilt from it."""

from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any, cast

import polars as pl

from tecvar_frames.columns import reading
from tecvar_frames.columns.plan import STRATUM
from tecvar_frames.columns.reading import ROW, GroupKey
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.errors import TecvarError, as_code
from tecvar_frames.core.option_checks import with_defaults
from tecvar_frames.core.options import StudyOptions, for_outcome
from tecvar_frames.core.parts import LocalParts, Parts, collect
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.crossfit.folds import FoldedRows
from tecvar_frames.crossfit.population import Population
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.crossfit.split import FittedSplit, scoring_context
from tecvar_frames.crossfit.trainer import Trainer, all_built_in
from tecvar_frames.features.rows import Rows
from tecvar_frames.learners.task import ROLES
from tecvar_frames.new_rows.prediction import CatePredictor
from tecvar_frames.storage.codec import Pickled, Reader, Writer, known_settings, untrusted_error
from tecvar_frames.storage.container import open_container, write_container
from tecvar_frames.storage.findings import StoredFinding, with_older_findings
from tecvar_frames.storage.records import Described
from tecvar_frames.storage.schema import names, restored, stored
from tecvar_frames.study.study import Comparison, Study

# A loaded fit uses these, and only shows the other options that are not plain values.
_KEPT_WHOLE = ("control", "treated", "higher_is_better")
_LEARNERS = ("learner", *(f"{role}_learner" for role in ROLES))

Fit = tuple[Study, list[Comparison]]


def write_fit(file: IO[bytes], fit: Fit | CatePredictor) -> None:
    def content(arrays: IO[bytes]) -> dict[str, Any]:
        writer, rows = Writer(arrays), not isinstance(fit, CatePredictor)
        described = writer(fit if isinstance(fit, CatePredictor) else _describe(*fit))
        return {"rows": rows, "pickles": writer.pickles, "content": described}

    write_container(file, content)


def read_fit(file: IO[bytes], name: str, *, trust: bool) -> Fit | CatePredictor:
    store = SpillStore()
    with open_container(file, name) as (manifest, arrays):
        if manifest["pickles"] and not trust:
            raise untrusted_error()
        if manifest["array_bytes"] > 2 * reading.MEMORY_BYTES:
            store.spill()
        content = Reader(arrays, manifest["array_bytes"], trust, store)(manifest["content"])
        return content if isinstance(content, CatePredictor) else _rebuild(content, store)


def _describe(study: Study, comparisons: list[Comparison]) -> dict[str, Any]:
    if study.on_cluster:
        raise TecvarError(
            "This fit's rows are on a Dask cluster, so they cannot be saved, pickled or copied. "
            "save(path, rows=False) writes the models alone, which can predict."
        )
    keys = [
        ROW,
        *(covariate.key for covariate in study.plan.covariates),
        *[STRATUM] * bool(study.roles.strata),
    ]
    # A group's outcomes and arms share its covariates.
    groups = {item.group: item.fitted.splits[0].rows for item in comparisons if item.fitted}
    described = {
        "options": {name: _describe_option(name, value) for name, value in study.options.items()},
        "plan": replace(study.plan, identifiers=[]),
        "results": _describe_results(study),
        "sklearn_config": {} if all_built_in(study.options) else study.sklearn_config,
        "alarms": [StoredFinding.of(finding) for finding in study.findings],
        "groups": {
            group: rows.map(lambda part: part.frame[keys]) for group, rows in groups.items()
        },
        "comparisons": [_describe_comparison(item, keys) for item in comparisons],
    }
    return _with_attributes("study", study, described)


def _with_attributes(kind: str, source: Any, described: dict[str, Any]) -> dict[str, Any]:
    """The declared fields that are not described yet are the attributes of `source`."""
    rest = {name: getattr(source, name) for name in names(kind) if name not in described}
    return stored(kind, described | rest)


def _describe_option(name: str, value: Any) -> Any:
    if name in _LEARNERS:
        return value if value is None or isinstance(value, str) else Pickled(value)
    plain = value is None or isinstance(value, bool | int | float | str)
    return value if plain or name in _KEPT_WHOLE else Described(as_code(value))


def _describe_results(study: Study) -> dict[str, Any]:
    if study.result_kind != "pandas":
        return stored("results", {"kind": study.result_kind})
    from tecvar_frames.storage.pandas_values import describe_index, describe_pandas_type

    export: Any = study.export
    assert study.index is not None
    groups = {
        place: (name, describe_pandas_type(kind)) for place, (name, kind) in export.groups.items()
    }
    labels = {
        ref.name: export.labels[ref.name] for ref in study.roles.by if ref.name in export.labels
    }
    index = describe_index(study.index())
    described = {"kind": "pandas", "labels": labels, "groups": groups, "index": index}
    return stored("pandas_results", described)


def _describe_comparison(comparison: Comparison, keys: list[str]) -> dict[str, Any]:
    fitted = None if comparison.fitted is None else _describe_fitted(comparison.fitted, keys)
    findings = [StoredFinding.of(finding) for finding in comparison.findings]
    return _with_attributes("comparison", comparison, {"alarms": findings, "fitted": fitted})


def _describe_fitted(fitted: FittedComparison, keys: list[str]) -> dict[str, Any]:
    described = {
        "rows": fitted.splits[0].rows.map(_without_frame),
        "splits": [_describe_split(split, keys) for split in fitted.splits],
    }
    return _with_attributes("fitted", fitted, described)


def _without_frame(rows: Rows) -> dict[str, Any]:
    return _with_attributes("rows", rows, {})


def _describe_split(split: FittedSplit, keys: list[str]) -> dict[str, Any]:
    def sample(_: None) -> dict[str, Any]:
        folded, scores = split.load_sample()
        # A sample of rows in memory points into their frame. Any other has a frame of its own.
        in_place = split.rows.whole and folded.rows.place is not None
        rows = folded.rows if in_place else folded.rows.compact()
        described = {
            "frame": None if in_place else rows.frame[keys],
            "rows": _without_frame(rows),
            "scores": None if split.sample_is_all else scores,
        }
        return _with_attributes("sample", folded, described)

    described = {
        "models": split.models,
        "scores": split.scores,
        "sample": LocalParts.of(None).map(sample),
    }
    return stored("split", described)


def _rebuild(content: dict[str, Any], store: SpillStore) -> Fit:
    content = restored("study", content)
    # An option that a later release adds has its default.
    options = cast(StudyOptions, with_defaults(content.pop("options"), StudyOptions))
    groups, comparisons = content.pop("groups"), content.pop("comparisons")
    content["sklearn_config"] = known_settings(content["sklearn_config"])
    findings = content.pop("alarms")
    study = Study(
        options,
        **_rebuild_results(content.pop("results")),
        **content,
        findings=[finding.restored() for finding in findings or []],
        on_cluster=False,
        store=store,
        progress=Progress(options["progress"]),
    )
    fit = study, [_rebuild_comparison(study, groups, described) for described in comparisons]
    return with_older_findings(*fit) if findings is None else fit


def _rebuild_results(described: dict[str, Any]) -> dict[str, Any]:
    kind = described["kind"]
    described = restored("pandas_results" if kind == "pandas" else "results", described)
    if kind == "pandas":
        from tecvar_frames.sources.pandas_frames import PandasExport
        from tecvar_frames.storage.pandas_values import rebuild_index, rebuild_pandas_type

        groups = {
            place: (name, rebuild_pandas_type(own))
            for place, (name, own) in described["groups"].items()
        }
        index = rebuild_index(described["index"])
        return {
            "result_kind": kind,
            "export": PandasExport(described["labels"], groups),
            "index": lambda: index,
        }
    if kind == "arrow":
        from tecvar_frames.sources.arrow_frames import to_table

        return {"result_kind": kind, "export": to_table, "index": None}
    return {"result_kind": kind, "export": lambda frame: frame, "index": None}


def _parts(study: Study, loaders: list[Callable[[], Any]]) -> Parts[Any]:
    return LocalParts(loaders, study.store, study.progress, all_built_in(study.options))


def _rebuild_comparison(
    study: Study, groups: dict[GroupKey, Any], described: dict[str, Any]
) -> Comparison:
    described = restored("comparison", described)
    own, findings = described.pop("fitted"), described.pop("alarms")
    comparison = Comparison(**described, findings=[finding.restored() for finding in findings])
    if own is None:
        return comparison
    own = restored("fitted", own)
    frames = _parts(study, groups[comparison.group])
    rows = frames.zip(_parts(study, own.pop("rows")), _rebuild_rows)
    study = replace(study, options=for_outcome(study.options, comparison.outcome.name))
    splits = [
        _rebuild_split(study, rows, own["counts"], comparison.binary, repeat, split)
        for repeat, split in enumerate(own.pop("splits"))
    ]
    fitted = FittedComparison(
        splits,
        options=study.options,
        binary=comparison.binary,
        outcome_name=comparison.outcome.name,
        **own,
    )
    return replace(comparison, fitted=fitted)


def _rebuild_rows(frame: pl.DataFrame, described: dict[str, Any]) -> Rows:
    return Rows(frame, **restored("rows", described))


def _rebuild_split(
    study: Study,
    rows: Parts[Rows],
    counts: ArmCounts,
    binary: bool,
    repeat: int,
    described: dict[str, Any],
) -> FittedSplit:
    described = restored("split", described)
    options, models, scores = study.options, described["models"], _parts(study, described["scores"])
    [load] = described["sample"]

    def sample_rows() -> FoldedRows:
        sample = restored("sample", load())
        frame, columns, _ = sample.pop("frame"), sample.pop("rows"), sample.pop("scores")
        frame = collect(rows, "Loading")[0].frame if frame is None else frame
        return FoldedRows(_rebuild_rows(frame, columns), **sample)

    def sample_scores() -> Scores:
        own: Scores | None = load()["scores"]
        return collect(scores, "Loading")[0] if own is None else own

    trainer = Trainer(options, (options["seed"], repeat), study.progress, study.sklearn_config)
    splitter = Population(rows, counts, models.encoder.covariates).splitter(trainer)
    context = scoring_context(splitter, counts, options, binary=binary)
    return FittedSplit(
        rows,
        scores,
        sample_rows,
        sample_scores,
        models,
        context,
        trainer,
        load()["scores"] is None,
        counts,
        study.store,
    )
