"""Measures the balance of the covariates between the arms."""

from dataclasses import dataclass
from operator import add

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats, chunks
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.features.encoding import Encoder, Features
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.estimates import Estimates, from_sums
from tecvar_frames.inference.sums import Sums, sum_values

_BALANCED_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Assigned:
    """Holds rows with their propensities and clusters."""

    rows: Rows
    propensity: Floats
    cluster: np.ndarray | None
    features: Features | None = None

    def terms(self, encoder: Encoder, piece: slice) -> Floats:
        return (
            encoder.encode(self.rows.take(piece)).dense()
            if self.features is None
            else self.features.dense(piece)
        )


def balance(parts: Parts[Assigned], encoder: Encoder, clusters: int) -> Estimates:
    """Return each term's standardised difference between the arms, weighted by the propensity."""

    def power_sums(part: Assigned) -> Floats:
        weight, total = part.rows.weight, np.zeros((4, encoder.width))
        for piece in chunks(len(weight), _BALANCED_VALUES_AT_ONCE // (encoder.width + 1)):
            values = part.terms(encoder, piece)
            total[1] += values @ weight[piece]
            total[2] += np.square(values, out=values) @ weight[piece]
        total[0], total[3] = weight.sum(), (weight * part.propensity).sum()
        return total

    weight, *totals = parts.reduce(power_sums, add, "Balancing")
    mean, square, share = np.array(totals) / weight
    sd = np.sqrt(np.where(square - mean**2 > 1e-12, square - mean**2, np.inf))

    def differences(part: Assigned) -> Sums:
        rows = part.rows
        signed = 1 / (part.propensity - ~rows.treated)

        def values(piece: slice) -> Floats:
            terms = part.terms(encoder, piece)
            terms -= mean[:, None]
            terms *= signed[piece]
            terms /= sd[:, None]
            return terms

        return sum_values(values, rows.weight, part.cluster, clusters)

    sums = parts.reduce(differences, add, "Balancing")
    found = from_sums(sums)
    # A rare level can fall in one arm by chance and show no variance, so the variance has a floor.
    variance = np.maximum(found.se**2, 1 / (sums.rows * share * (1 - share)))
    return Estimates(found.mean, np.diag(variance), found.freedom)


def balance_of_all_rows(fitted: FittedComparison) -> Estimates:
    split = fitted.splits[0]
    return balance(split.rows.zip(split.scores, _assigned), split.encoder.pooled, fitted.clusters)


def _assigned(rows: Rows, scores: Scores) -> Assigned:
    return Assigned(in_score_order(rows, scores), scores.propensity, scores.cluster)
