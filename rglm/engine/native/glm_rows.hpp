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
inline void review_rows(const RowFunction f, const Block& block, double* sums) {
    const bool same_weights = f.link == Link::log && f.variance == Variance::mu2;  // whatever the means
    vec pearson{}, drift{}, minus_lowest = splat(-kInfinity), highest = splat(-kInfinity);
    for (int v = 0; v < block.vectors; ++v) {
        const auto used = block.weight[v] > 0;
        const Mean before = same_weights ? Mean{block.mu[v], block.slope[v]} : invert_link(f, block.previous[v]);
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

// A response of zeros and ones without weights, where one logarithm serves many rows. The logit's slope is the variance.
template <bool Logit>
inline vec plain_binary_rows(Block& block) {
    const vec *ys = block.y, *means = block.mu, *slopes = block.slope, *weights = block.weight;
    vec *g = block.score[0], *h = block.information[0][0], value{}, likelihood = splat(1);
    const auto ahead = block.ahead<2>();
    for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
        ahead.fetch(v);
        const vec y = ys[v], mu = means[v], weight = weights[v];  // 1, or 0 past the last row
        const vec gain = Logit ? weight : weight * slopes[v] / (mu * (1 - mu));
        g[v] = gain * (y - mu), h[v] = gain * slopes[v];
        likelihood *= weight > 0 ? (y > 0 ? mu : 1 - mu) : splat(1);
        // No factor is below 2^-53, so 16 of them cannot underflow.
        if (v % 16 == 15 || v == vectors - 1) value += log(likelihood), likelihood = splat(1);
    }
    return value;
}

// The Gamma family under the log link without weights: the information is 1, and one logarithm serves many rows.
// Gives NaN if a row is so extreme that the products could leave the range of a double.
inline vec plain_gamma_rows(Block& block) {
    const vec *ys = block.y, *means = block.mu, *weights = block.weight;
    vec *g = block.score[0], *h = block.information[0][0], value{}, excess{}, product = splat(1), extreme{};
    const auto ahead = block.ahead<3>();
    for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
        ahead.fetch(v);
        const vec mu = means[v], weight = weights[v], y = weight > 0 ? ys[v] : mu;  // the weight is 0 past the last row
        const vec reciprocal = 1 / mu, ratio = y * reciprocal, residual = (y - mu) * reciprocal;
        g[v] = residual, h[v] = weight;
        excess += residual, product *= ratio;
        const auto moderate = (ratio > 0x1p-60) & (ratio < 0x1p60) & (mu < 0x1p500);
        extreme = moderate ? extreme : splat(kNaN);
        if (v % 16 == 15 || v == vectors - 1) value -= at_least(excess - log(product), 0), excess = vec{}, product = splat(1);
    }
    return value + extreme;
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

// With the link known to the compiler, the loop has no branch and several vectors are under way at once.
template <Link link>
inline void fill_means(Block& block) {
    RowFunction f;
    f.link = link;
    const vec* eta = block.eta[0];
    vec *mu = block.mu, *slope = block.slope;
    const auto ahead = block.ahead<4>();
    for (int v = 0, vectors = block.vectors; v < vectors; v += kUnroll) {
        Mean means[kUnroll];
#pragma GCC unroll 4
        for (int u = 0; u < kUnroll; ++u) means[u] = invert_link(f, eta[v + u]);
#pragma GCC unroll 4
        for (int u = 0; u < kUnroll; ++u) ahead.fetch(v + u), mu[v + u] = means[u].mu, slope[v + u] = means[u].slope;
    }
}

inline void fill_means(const RowFunction f, Block& block) {
    if (f.link == Link::logit) return fill_means<Link::logit>(block);
    if (f.link == Link::probit) return fill_means<Link::probit>(block);
    if (f.link == Link::log) return fill_means<Link::log>(block);
    const auto ahead = block.ahead<3>();
    for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
        ahead.fetch(v);
        const Mean mean = invert_link(f, block.eta[0][v]);
        block.mu[v] = mean.mu, block.slope[v] = mean.slope;
    }
}

inline void fill_starting_eta(const Pass& pass, Block& block, vec* out) {
    const RowFunction f = pass.function;
    load(pass.trials, block, block.trials);
    for (int v = 0; v < block.vectors; ++v) out[v] = starting_eta(f, block.y[v], block.trials[v]);
}

// Single trials start from one of two means.
inline void start_binary_rows(const RowFunction& f, Block& block) {
    vec outcomes{};
    outcomes[1] = 1;
    const vec eta = starting_eta(f, outcomes, splat(1));
    const Mean mean = invert_link(f, eta);
    const auto ahead = block.ahead<4>();
    for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
        ahead.fetch(v);
        const auto own = [success = block.y[v] > 0](vec both) { return success ? splat(both[1]) : splat(both[0]); };
        block.eta[0][v] = own(eta), block.mu[v] = own(mean.mu), block.slope[v] = own(mean.slope);
    }
}

// Fills in each row's score and information, and gives the value.
inline double score_rows(const Pass& pass, Block& block, bool binary) {
    const RowFunction& f = pass.function;
    if (binary && !pass.weights.data && f.link == Link::logit) return total(plain_binary_rows<true>(block));
    if (binary && !pass.weights.data && f.link == Link::probit) return total(plain_binary_rows<false>(block));
    if (f.variance == Variance::mu2 && !pass.weights.data && f.link == Link::log)
        if (const double value = total(plain_gamma_rows(block)); !__builtin_isnan(value)) return value;
    return total(general_rows(f, block, binary));
}

inline void glm_rows(const Pass& pass, Block& block, double* sums) {
    const RowFunction f = pass.function;
    const int vectors = block.vectors;
    vec *eta = block.eta[0], *g = block.score[0], *h = block.information[0][0];
    const bool starting = !pass.coefficients, binary = f.variance == Variance::binomial && all_binary(block);
    if (starting && binary && !pass.trials.data) {
        start_binary_rows(f, block);
    } else {
        if (starting || (pass.review && !pass.previous)) fill_starting_eta(pass, block, starting ? eta : block.previous);
        fill_means(f, block);
    }
    sums[kValue] += score_rows(pass, block, binary);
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
