"""How much of the true gap between the ATE and the CVaR each ranking finds."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.designs import TIGHTNESS, UNTUNED

ALPHAS = (0.1, 0.25, 0.5)
Study = tuple[pl.DataFrame, np.ndarray, dict]


def gap(ranking: np.ndarray, cate: np.ndarray) -> float:
    """ATE minus the mean true effect in the ranking's lowest share, summed over ALPHAS."""
    tie_break = np.random.default_rng(0).random(len(cate))
    ordered = cate[np.lexsort((tie_break, ranking))]
    return sum(cate.mean() - ordered[: round(alpha * len(cate))].mean() for alpha in ALPHAS)


def ours(study: Study, seed: int, learner: str) -> float:
    import tecvar_frames

    frame, cate, options = study
    scores = tecvar_frames.fit(frame, "a", "y", learner=learner, seed=seed, **options).scores()
    fold, ranking = scores["fold"].to_numpy(), scores["cate"].to_numpy()
    found = [gap(ranking[fold == k], cate[fold == k]) for k in np.unique(fold)]
    return float(np.mean(found) / gap(cate, cate))


def forest(study: Study, seed: int) -> float:
    from econml.dml import CausalForestDML

    frame, cate, _ = study
    covariates = frame.drop("a", "y")
    x = covariates.to_dummies(pl.selectors.string()).cast(pl.Float64).to_numpy()
    train = np.random.default_rng(seed).permutation(len(x)) < len(x) // 2
    model = CausalForestDML(
        discrete_treatment=True, n_estimators=200, min_samples_leaf=20, random_state=seed
    )
    a, y = (frame[name].cast(pl.Float64).to_numpy() for name in ("a", "y"))
    model.fit(y[train], a[train], X=x[train])
    return gap(model.effect(x[~train]), cate[~train]) / gap(cate[~train], cate[~train])


def studies(seeds: range, data: Path) -> Iterator[tuple[str, int, Study]]:
    for name, (design, rows) in (TIGHTNESS | UNTUNED).items():
        for seed in seeds:
            draw = design(np.random.default_rng([1, seed]), rows)
            yield name, seed, (draw.frame, draw.cate, draw.options)
    for number in (1, 4):
        truth = pl.read_csv(data / f"acic2016_zymu_{number}.csv")
        observed = truth.select(a="z", y=pl.when(pl.col("z") == 1).then("y1").otherwise("y0"))
        frame = pl.read_csv(data / "acic2016_x.csv", infer_schema_length=None).hstack(observed)
        for seed in seeds:
            yield f"ACIC {number}", seed, (frame, (truth["mu1"] - truth["mu0"]).to_numpy(), {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="folder with the acic2016_*.csv files")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [
        {
            "design": name,
            "default": ours(study, seed, "auto"),
            "linear": ours(study, seed, "linear"),
            "forest": forest(study, seed),
        }
        for name, seed, study in studies(range(args.seeds), args.data)
    ]
    table = pl.DataFrame(rows).group_by("design", maintain_order=True).mean()
    untuned = pl.col("design").is_in(list(UNTUNED))
    parts = {"mean": table.filter(~untuned), "mean, untuned": table.filter(untuned)}
    table = pl.concat(
        pl.concat([part, part.mean().with_columns(design=pl.lit(name))])
        for name, part in parts.items()
    )
    with pl.Config(tbl_formatting="MARKDOWN", float_precision=3, tbl_rows=-1):
        print(table)


if __name__ == "__main__":
    main()
