// The per-row function of a GLM. The reference is rglm/engine/likelihoods.py.
#pragma once

#include "block.hpp"
#include "links.hpp"

namespace rglm {
namespace {

RGLM_INLINE vec starting_eta(const RowFunction& f, vec y, vec trials) {
    switch (f.start) {
        case Start::shifted: return apply_link(f, y + f.start_shift);
        case Start::zero_shifted: return apply_link(f, y == 0 ? splat(f.start_shift) : y);
        case Start::binomial: return apply_link(f, (trials * y + 0.5) / (trials + 1));
        default: return apply_link(f, clamp(y, f.start_shift, 1 - f.start_shift));
    }
}

RGLM_INLINE vec variance(const RowFunction& f, vec mu) {
    switch (f.variance) {
        case Variance::constant: return splat(1);
        case Variance::binomial: return mu * (1 - mu);
        case Variance::mu: return mu;
        case Variance::mu2: return mu * mu;
        case Variance::mu3: return mu * mu * mu;
        case Variance::negbin: return mu + mu * mu * (1 / f.variance_parameter);
        default: return power(mu, f.variance_parameter);
    }
}

RGLM_INLINE vec variance_slope(const RowFunction& f, vec mu, vec variance) {
    switch (f.variance) {
        case Variance::constant: return vec{};
        case Variance::binomial: return 1 - 2 * mu;
        case Variance::mu: return splat(1);
        case Variance::mu2: return 2 * mu;
        case Variance::mu3: return 3 * mu * mu;
        case Variance::negbin: return 1 + mu * (2 / f.variance_parameter);
        default: return f.variance_parameter * variance / mu;
    }
}

// Half the unit deviance. `precision` is 1 / V(mu), which saves a division.
RGLM_INLINE vec half_deviance(const RowFunction& f, vec y, vec mu, vec precision, bool binary) {
    const vec one = splat(1), gap = y - mu;
    const double k = f.variance_parameter;
    switch (f.variance) {
        case Variance::constant: return 0.5 * gap * gap;
        case Variance::binomial:
            if (binary) return -log(y > 0 ? mu : 1 - mu);
            return y * log(y > 0 ? y / mu : one) + (1 - y) * log(y < 1 ? (1 - y) / (1 - mu) : one);
        case Variance::mu: return y * log(y > 0 ? y * precision : one) - gap;
        case Variance::mu2: {
            const vec reciprocal = mu * precision;
            return at_least(gap * reciprocal - log((y > 0 ? y : one) * reciprocal), 0);
        }
        case Variance::mu3: return 0.5 * gap * gap * mu * precision / y;
        case Variance::negbin: return y * log(at_least(y, 1) / mu) - (y + k) * log1p(gap / (mu + k));
        default: {
            const vec own = y > 0 ? power(y, 2 - k) : vec{}, fitted = mu * precision;
            return (own - y * fitted) / (1 - k) - (own - mu * fitted) / (2 - k);
        }
    }
}

inline bool all_binary(const Block& block) {
    vec distance{};
    for (int v = 0; v < block.vectors; ++v) distance += magnitude(block.y[v] * (1 - block.y[v]));
    return total(distance) == 0;
}

// What R's summary and warnings need from the last two iterates.
inline void review_rows(const RowFunction& f, const Block& block, double* sums) {
    vec pearson{}, drift{}, minus_lowest = splat(-kInfinity), highest = splat(-kInfinity);
    for (int v = 0; v < block.vectors; ++v) {
        const auto used = block.weight[v] > 0;
        const Mean before = invert_link(f, block.previous[v]);
        const vec mu = block.mu[v], scaled = before.slope / block.slope[v] * (block.y[v] - mu);
        pearson += used ? block.weight[v] * scaled * scaled / variance(f, before.mu) : vec{};
        drift = used ? at_least(drift, magnitude(block.eta[0][v] - block.previous[v])) : drift;
        minus_lowest = used ? at_least(minus_lowest, -mu) : minus_lowest;
        highest = used ? at_least(highest, mu) : highest;
    }
    sums[kPearson] += total(pearson);
    raise_to_largest(sums[kDrift], drift);
    raise_to_largest(sums[kMinusLowestMean], minus_lowest);
    raise_to_largest(sums[kHighestMean], highest);
}

// Newton's weights, and the adjustment that removes the first-order bias.
inline void refine_rows(const RowFunction& f, Block& block, bool firth) {
    for (int v = 0; v < block.vectors; ++v) {
        const auto used = block.weight[v] > 0;
        const Mean mean{block.mu[v], block.slope[v]};
        const Curvature curvature = link_curvature(f, block.eta[0][v], mean);
        vec g = block.score[0][v], h = block.information[0][0][v];
        const vec half_leverage = firth ? 0.5 * h * block.quadratic[v] : vec{};
        if (f.observed) {
            const vec spread = variance(f, mean.mu);
            h -= g * (curvature.value - mean.slope * variance_slope(f, mean.mu, spread) / spread);
        }
        block.score[0][v] = used ? g + half_leverage * curvature.value : vec{};
        block.information[0][0][v] = used ? h - half_leverage * curvature.slope : vec{};
    }
}

inline void glm_rows(const Pass& pass, Block& block, double* sums) {
    const RowFunction f = pass.function;
    const int vectors = block.vectors;
    vec *eta = block.eta[0], *g = block.score[0], *h = block.information[0][0];
    const bool starting = !pass.coefficients;
    if (starting || (pass.review && !pass.previous)) {
        load(pass.trials, block, block.trials);
        vec* target = starting ? eta : block.previous;
        for (int v = 0; v < vectors; ++v) target[v] = starting_eta(f, block.y[v], block.trials[v]);
    }
    // Two short loops overlap better in the processor than one long one.
    const auto ahead = block.ahead<3>(), further = block.ahead<3>();
    for (int v = 0; v < vectors; ++v) {
        ahead.fetch(v);
        const Mean mean = invert_link(f, eta[v]);
        block.mu[v] = mean.mu, block.slope[v] = mean.slope;
    }
    const bool binary = f.variance == Variance::binomial && all_binary(block);
    const double floor = f.variance == Variance::constant ? -kInfinity : 0;
    vec value{};
    for (int v = 0; v < vectors; ++v) {
        further.fetch(v);
        const vec y = block.y[v], mu = block.mu[v], weight = block.weight[v];
        const vec spread = variance(f, mu), precision = 1 / spread, gain = weight * block.slope[v] * precision;
        const vec loss = (mu > floor ? spread : vec{}) > 0 ? half_deviance(f, y, mu, precision, binary) : splat(kNaN);
        value -= weight > 0 ? weight * loss : vec{};
        g[v] = weight > 0 ? gain * (y - mu) : vec{};
        h[v] = weight > 0 ? gain * block.slope[v] : vec{};
    }
    sums[kValue] += total(value);
    if (pass.review) review_rows(f, block, sums);
    if (starting) {
        // No coefficients give these means, so the step regresses the whole working response.
        load(pass.offsets[0], block, block.offset, 0);
        for (int v = 0; v < vectors; ++v) g[v] += block.weight[v] > 0 ? h[v] * (eta[v] - block.offset[v]) : vec{};
    } else if (f.observed || pass.covariance) {
        refine_rows(f, block, pass.covariance);
    }
}

}  // namespace
}  // namespace rglm
