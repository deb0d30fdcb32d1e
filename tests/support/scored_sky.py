"""Matches a simulated sky with the kernel alone, and scores its probabilities against the truth."""

import numpy as np

from chimatch_kernel import photometry, volume
from chimatch_kernel.arrays import take, unit_hash
from chimatch_kernel.error_summary import ErrorLaw, summarise
from chimatch_kernel.hypotheses import members_of, spread, subsets
from chimatch_kernel.integrals import DEFAULT_COMPLETENESS
from chimatch_kernel.matching import match, members_at, tuples_at
from chimatch_kernel.merging import group_evidences
from chimatch_kernel.posteriors import log_slopes, normalised, product_over_groups
from chimatch_kernel.priors import estimate_priors
from chimatch_kernel.sampling import Sample

SAMPLE_SIZE = 50_000


def calibration_error(probability, true):
    bins = np.minimum((probability * 10).astype(int), 9)
    return np.abs(np.bincount(bins, probability - true)).sum() / len(probability)


def brier(probability, true):
    return np.mean((probability - true) ** 2)


class ScoredSky:
    def __init__(self, catalogues, area_arcsec2):
        self.catalogues, self.names = catalogues, "abcdefgh"[: len(catalogues)]
        self.whole = (1 << len(catalogues)) - 1
        self.field = [take(c, np.argsort(unit_hash(c["key"]))[:SAMPLE_SIZE]) for c in catalogues]
        found = match(catalogues, DEFAULT_COMPLETENESS)
        counts = {1 << c: len(sources["key"]) for c, sources in enumerate(catalogues)}
        laws = {1 << c: ErrorLaw(summarise(sources)) for c, sources in enumerate(catalogues)}
        self.tuples, self.members, self.priors, self.samples = {}, {}, {}, {}
        for subset in subsets(len(catalogues)):
            nothing = np.zeros((0, subset.bit_count()), int)
            tuples = self.tuples[subset] = found.get(subset) or tuples_at(catalogues, subset, nothing)
            members = self.members[subset] = members_at(catalogues, subset, tuples["rows"])
            count = len(tuples["chi2"])
            priors = estimate_priors(subset, count, area_arcsec2, counts, laws, DEFAULT_COMPLETENESS)
            self.priors[subset], counts = priors, priors.counts
            posteriors = normalised(self.log_weights(subset, "positions")).T
            singles = [laws[1 << c] for c in members_of(subset)]
            laws[subset] = (
                ErrorLaw(summarise(tuples, posteriors[:, 0])) if count else ErrorLaw.of_merged_means(singles)
            )
            rows = np.random.default_rng(0).permutation(count)[:SAMPLE_SIZE]
            self.samples[subset] = Sample(
                [take(member, rows) for member in members], posteriors[rows], priors.expected, count
            )
        self.log_densities = {group: priors.log_density(group) for group in counts}

    def truth(self, subset=None):
        objects = np.array([member["object"] for member in self.members[subset or self.whole]])
        return (objects == objects[0]).all(axis=0)

    def log_weights(self, subset, model):
        n, members, priors = subset.bit_count(), self.members[subset], self.priors[subset]
        chi2 = self.tuples[subset]["chi2"]
        factors = {group: priors.log_density(spread(group, subset)) for group in range(1, 1 << n)}
        if model == "positions":
            factors |= {group: factors[group] + log for group, log in group_evidences(members).items()}
            return product_over_groups(factors, n, len(chi2))
        logs = product_over_groups(factors, n, len(chi2)) + log_slopes(n, chi2)
        logs += np.log(priors.jacobians)[:, None]
        if model == "volume":
            learned, _ = volume.learn(self.field, self.samples, self.names)
            logs += volume.log_likelihoods(learned, subset, members, priors.jacobians)
        return logs

    def learn(self, model="positions"):
        return photometry.learn(self.field, self.samples, model, self.names)

    def p_same(self, model="positions", learned=None, subset=None):
        subset = subset or self.whole
        logs = self.log_weights(subset, model)
        if learned is not None:
            ratios = photometry.log_ratios(learned, subset, self.members[subset])
            logs += product_over_groups(ratios, subset.bit_count(), logs.shape[1])
        return normalised(logs)[0]

    def scores(self, model="positions", learned=None, subset=None):
        """The calibration error and the Brier score of p_same."""
        probability, true = self.p_same(model, learned, subset), self.truth(subset)
        return calibration_error(probability, true), brier(probability, true)
