"""Which rows are in the α-tail of the ranking, for all α at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tecvar_frames.bounds.distribution import Distribution, strata
from tecvar_frames.core.arrays import Floats, Ints, bin_of
from tecvar_frames.crossfit.scores import Scores


@dataclass(frozen=True)
class Tail:
    """Cells of rows that every α treats alike, with the quantile and tail share of each.

    The ranked distribution is an equal mixture of the rank plus each of `shifts`.
    """

    # Per stratum: the number of its first cell, and each cell's lowest rank.
    edges: dict[tuple[int, int], tuple[int, Floats]]
    lowest: Floats
    policy: Floats
    ranking: Ints
    shifts: Sequence[float]
    quantile: Floats
    part_at_quantile: Floats

    def cells(self, scores: Scores) -> Ints:
        cell = np.empty(len(scores), np.intp)
        for key, rows in strata(scores):
            first, edges = self.edges[key]
            cell[rows] = first + bin_of(scores.rank[rows], edges)
        return cell

    def share(self, cells: Ints, shift: float = 0.0) -> Floats:
        """W by cell and α: 1 below the quantile, 0 above it, and a fraction at it."""
        value = (self.lowest[cells] + shift * self.policy[cells])[:, None]
        ranking = self.ranking[cells]
        quantile = self.quantile[ranking]
        return np.where(value == quantile, self.part_at_quantile[ranking], value < quantile)


def find_tail(
    ranks: Mapping[tuple[int, int], Distribution], alphas: Floats, shifts: Sequence[float] = (0.0,)
) -> Tail:
    count = max(ranking for ranking, _ in ranks) + 1
    quantile, part = np.zeros((2, count, len(alphas)))
    edges = {}
    keys: list[tuple[int, int]] = []
    for ranking in sorted({ranking for ranking, _ in ranks}):
        shifted = {
            key: [Distribution(own.values + shift * key[1], own.weights) for shift in shifts]
            for key, own in sorted(ranks.items())
            if key[0] == ranking
        }
        mixture = Distribution.pooled([piece for pieces in shifted.values() for piece in pieces])
        quantile[ranking], part[ranking] = mixture.cut(alphas)
        for key, pieces in shifted.items():
            cuts = [
                np.searchsorted(piece.values, quantile[ranking], side)
                for piece in pieces
                for side in ("left", "right")
            ]
            places, values = np.unique(np.append(0, cuts)), ranks[key].values
            lowest = values[places[places < len(values)]]
            edges[key] = len(keys), lowest
            keys += [key] * len(lowest)
    cell_ranking, cell_policy = np.array(keys).T
    lowest = np.concatenate([values for _, values in edges.values()])
    return Tail(edges, lowest, cell_policy, cell_ranking, shifts, quantile, part)
