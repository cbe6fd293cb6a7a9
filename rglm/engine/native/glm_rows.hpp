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
        // A slope held at its floor gives a far-out row a leverage that it does not have.
        const vec half_leverage = mean.slope == kEpsilon ? vec{} : (firth ? 0.5 * h * block.quadratic[v] : vec{});
        if (f.observed) {
            const vec spread = variance(f, mean.mu);
            h -= g * (curvature.value - mean.slope * variance_slope(f, mean.mu, spread) / spread);
        }
        block.score[0][v] = used ? g + half_leverage * curvature.value : vec{};
        block.information[0][0][v] = used ? h - half_leverage * curvature.slope : vec{};
    }
}

// Logistic regression proper. The link's slope is the variance, and with no weights one logarithm serves many rows.
inline vec plain_logistic_rows(Block& block) {
    vec value{}, likelihood = splat(1);
    const auto ahead = block.ahead<1>();
    for (int v = 0; v < block.vectors; ++v) {
        ahead.fetch(v);
        const vec y = block.y[v], mu = block.mu[v], weight = block.weight[v];  // 1, or 0 past the last row
        block.score[0][v] = weight * (y - mu), block.information[0][0][v] = weight * block.slope[v];
        likelihood *= weight > 0 ? (y > 0 ? mu : 1 - mu) : splat(1);
        // No factor is below 2^-53, so 16 of them cannot underflow.
        if (v % 16 == 15 || v == block.vectors - 1) value += log(likelihood), likelihood = splat(1);
    }
    return value;
}

// Several short loops overlap better in the processor than one long one.
inline vec general_rows(const RowFunction f, Block& block, bool binary) {
    const double floor = f.variance == Variance::constant ? -kInfinity : 0;
    const int vectors = block.vectors;
    vec *g = block.score[0], *h = block.information[0][0], *precision = block.weighted, value{};
    for (int v = 0; v < vectors; ++v) {
        const vec mu = block.mu[v], weight = block.weight[v], spread = variance(f, mu);
        precision[v] = 1 / ((mu > floor ? spread : vec{}) > 0 ? spread : splat(kNaN));
        const vec gain = weight * block.slope[v] * precision[v];
        g[v] = weight > 0 ? gain * (block.y[v] - mu) : vec{};
        h[v] = weight > 0 ? gain * block.slope[v] : vec{};
    }
    const auto ahead = block.ahead<3>();
    for (int v = 0; v < vectors; ++v) {
        ahead.fetch(v);
        const vec loss = half_deviance(f, block.y[v], block.mu[v], precision[v], binary) + 0 * precision[v];
        value -= block.weight[v] > 0 ? block.weight[v] * loss : vec{};
    }
    return value;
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
    const auto ahead = block.ahead<3>();
    for (int v = 0; v < vectors; ++v) {
        ahead.fetch(v);
        const Mean mean = invert_link(f, eta[v]);
        block.mu[v] = mean.mu, block.slope[v] = mean.slope;
    }
    const bool binary = f.variance == Variance::binomial && all_binary(block);
    const bool plain = binary && f.link == Link::logit && !pass.weights.data;
    sums[kValue] += total(plain ? plain_logistic_rows(block) : general_rows(f, block, binary));
    if (pass.review) review_rows(f, block, sums);
    if (pass.order == 2) {
        vec minus_lightest = splat(-kInfinity);
        for (int v = 0; v < vectors; ++v) minus_lightest = at_least(minus_lightest, block.weight[v] > 0 ? -h[v] : splat(-kInfinity));
        raise_to_largest(sums[kMinusLightest], minus_lightest);
    }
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
