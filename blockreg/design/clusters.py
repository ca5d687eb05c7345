"""Clusters as the units of an experiment whose estimand is the average over individuals."""

from __future__ import annotations

import numpy as np

from blockreg.arrays import Floats, Ints
from blockreg.data.experiment import Sample
from blockreg.design.blocks import Blocks, first_rows, group_sums
from blockreg.linalg import column_lengths, drop_round_off


def evenness(cluster: Ints | None) -> float:
    """Kish's effective number of clusters over their number: 1 if all are of one size."""
    if cluster is None:
        return 1.0
    sizes = np.bincount(cluster).astype(float)
    return float(sizes.mean() ** 2 / np.mean(sizes**2))


def cluster_covariates(covariates: Floats, cluster: Ints) -> Floats:
    """Cluster totals of the grand-mean-centred covariates, over the mean cluster size."""
    n_clusters = int(cluster.max()) + 1
    centred = covariates - covariates[0]
    centred -= centred.mean(axis=0)
    totals = group_sums(centred, cluster, n_clusters) * (n_clusters / len(cluster))
    return drop_round_off(totals, column_lengths(centred))


def _cluster_outcome(outcome: Floats, cluster: Ints, blocks: Blocks) -> Floats:
    """Cluster values whose stratified differences are those of the arms' ratio means mu_z.

    They linearise the ratios, so their variance is that of the difference to first order.
    """
    origin = outcome.mean()
    sizes = np.bincount(cluster).astype(float)
    totals = group_sums(outcome - origin, cluster, len(sizes))
    means = (blocks.arm_means(totals) / blocks.arm_means(sizes))[blocks.arm]
    return origin + means + (totals - sizes * means) / sizes.mean()


def as_units(sample: Sample) -> Sample:
    """The sample with one row per randomized unit: itself, or its clusters."""
    cluster = sample.cluster
    if cluster is None:
        return sample
    first = first_rows(cluster)
    blocks = Blocks(sample.block[first], sample.arm[first])
    received = sample.received
    return Sample(
        outcome=_cluster_outcome(sample.outcome, cluster, blocks),
        covariates=cluster_covariates(sample.covariates, cluster),
        arm=blocks.arm,
        block=blocks.block,
        received=None if received is None else _cluster_outcome(received, cluster, blocks),
    )
