// One block of a response with several levels. The reference is rglm/engine/categorical/.
#pragma once

#include "count_rows.hpp"
#include "products.hpp"

namespace rglm {
namespace {

// log(F(upper) - F(lower)), with its derivatives in the two ends, and minus its second derivatives.
struct Interval {
    vec value, lower, upper, lower_lower, lower_upper, upper_upper;
};

// The logistic probability is the product F(upper) (1 - F(lower)) (1 - exp(lower - upper)).
template <class Mask>
RGLM_INLINE Interval logistic_interval(vec lower, vec upper, Mask is_first, Mask is_last) {
    const vec lower_odds = is_first ? vec{} : exp(-magnitude(lower)), upper_odds = is_last ? vec{} : exp(-magnitude(upper));
    const vec rest = is_first | is_last ? splat(1) : -expm1(at_most(lower - upper, 0));
    lower = is_first ? splat(-1) : lower, upper = is_last ? splat(1) : upper;
    const vec both = (1 + lower_odds) * (1 + upper_odds), reciprocal = 1 / (both * rest), over_both = reciprocal * rest;
    const vec lower_bulk = over_both * (1 + upper_odds), lower_tail = lower_odds * lower_bulk;
    const vec upper_bulk = over_both * (1 + lower_odds), upper_tail = upper_odds * upper_bulk;
    const vec push = (1 - rest) * both * reciprocal, stiffness = push * (1 + push);
    return {at_most(upper, 0) - at_least(lower, 0) + log(rest * over_both),
            -(lower > 0 ? lower_bulk : lower_tail) - push,
            (upper > 0 ? upper_tail : upper_bulk) + push,
            lower_bulk * lower_tail + stiffness,
            -stiffness,
            upper_bulk * upper_tail + stiffness};
}

RGLM_INLINE Outcomes tails(Link link, vec z) {
    if (link != Link::loglog) return binary_outcomes(link, z);
    const auto [above, below] = binary_outcomes(Link::cloglog, -z);
    return {{below.value, -below.e, below.ee}, {above.value, -above.e, above.ee}};
}

// The probability is a whole tail less its far part. Taking the smaller tail loses no digit far from the centre.
template <class Mask>
RGLM_INLINE Interval interval(Link link, vec lower, vec upper, Mask is_first, Mask is_last) {
    const Outcomes at_lower = tails(link, lower), at_upper = tails(link, upper);
    const Mask from_below = is_first | (~is_last & (at_upper.yes.value < at_lower.no.value));
    const vec side = from_below ? splat(1) : vec{};
    const LogProb whole = choose(side, at_upper.yes, at_lower.no), far = choose(side, at_lower.yes, at_upper.no);
    const vec log_share = at_most(far.value - whole.value, 0);
    const vec rest = is_first | is_last ? splat(1) : -expm1(log_share), over_rest = 1 / rest;
    const vec odds = is_first | is_last ? vec{} : exp(log_share) * over_rest;
    const vec near_slope = whole.e * over_rest, far_slope = -odds * far.e;
    const vec near_near = odds * whole.e * near_slope - whole.ee * over_rest;
    const vec far_far = odds * far.ee - far_slope * far.e * over_rest;
    return {whole.value + log(rest),          from_below ? far_slope : near_slope, from_below ? near_slope : far_slope,
            from_below ? far_far : near_near, near_slope * far_slope,              from_below ? near_near : far_far};
}

// Gives each row the cut points on either side of its level.
inline void find_ends(const Pass& pass, Block& block, vec* lower, vec* upper) {
    for (int v = 0; v < block.vectors; ++v) lower[v] = upper[v] = block.eta[0][v];
    for (int m = 0; m < pass.levels - 1; ++m) {
        load(pass.level_offsets[m], block, block.offset, 0);
        const double level = m, coefficient = pass.coefficients[pass.width + m];
        for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
            const vec cut = coefficient + block.offset[v], y = block.y[v];
            upper[v] = y == level ? cut : upper[v], lower[v] = y == level + 1 ? cut : lower[v];
        }
    }
}

// The sums of eta come first, as for one predictor. Each cut point's follow: see CutSum.
inline void add_ordinal(const Pass& pass, Block& block, double* sums) {
    vec* spare = block.columns + pass.dense_columns * kSlot;
    vec *lower = spare, *upper = spare + kSlot, *lower_lower = spare + 2 * kSlot, *lower_upper = spare + 3 * kSlot;
    vec *upper_upper = spare + 4 * kSlot, value{};
    const int vectors = block.vectors;
    const Link link = pass.function.link;
    linear_predictor(pass, block, 0, pass.coefficients, block.eta[0]);
    find_ends(pass, block, lower, upper);
    const auto each_row = [&](auto interval_of) {
        const double last = pass.levels - 1;
        for (int v = 0; v < vectors; ++v) {
            const vec eta = block.eta[0][v], y = block.y[v];
            const Interval own = interval_of(lower[v] - eta, upper[v] - eta, y == 0, y == last);
            const RowWriter row{block, v, block.weight[v]};
            value += row.weigh(own.value);
            // From here on, these hold the derivatives in the two ends.
            lower[v] = row.weigh(own.lower), upper[v] = row.weigh(own.upper);
            lower_lower[v] = row.weigh(own.lower_lower), upper_upper[v] = row.weigh(own.upper_upper);
            lower_upper[v] = row.weigh(own.lower_upper);
            block.score[0][v] = -lower[v] - upper[v];
            block.information[0][0][v] = lower_lower[v] + 2 * lower_upper[v] + upper_upper[v];
        }
    };
    if (link == Link::logit)
        each_row([](auto... ends) { return logistic_interval(ends...); });
    else
        each_row([link](auto... ends) { return interval(link, ends...); });
    sums[kValue] += total(value);
    add_derivatives(pass, block, sums);

    for (int m = 0; pass.order >= 1 && m < pass.levels - 1; ++m) {
        double* out = sums + pass.part_size + m * (kCutSums + pass.width);
        const double level = m;
        vec score{}, with_itself{}, with_previous{}, *with_eta = block.score[0];
        for (int v = 0; v < vectors; ++v) {
            const auto is_upper = block.y[v] == level, is_lower = block.y[v] == level + 1;
            const vec own = is_upper ? upper_upper[v] : is_lower ? lower_lower[v] : vec{};
            score += is_upper ? upper[v] : is_lower ? lower[v] : vec{};
            with_itself += own;
            with_previous += is_upper ? lower_upper[v] : vec{};
            with_eta[v] = is_upper | is_lower ? -own - lower_upper[v] : vec{};
        }
        out[kCutScore] += total(score), out[kWithItself] += total(with_itself), out[kWithPrevious] += total(with_previous);
        for (int s = 0; pass.order >= 2 && s < pass.segment_count; ++s) add_score(pass.segments[s], block, out + kCutSums);
    }
}

// Leaves each level's probability in `shares`, and in `others` the sum of all but the largest. Gives the value.
inline double multinomial_shares(const Pass& pass, Block& block, vec* shares, vec* others) {
    const int levels = pass.levels;
    load(Column{}, block, shares, 0);
    for (int k = 1; k < levels; ++k) {
        load(pass.level_offsets[k - 1], block, shares + k * kSlot, 0);
        for (int s = 0; s < pass.segment_count; ++s)
            add_segment(pass.segments[s], block, pass.coefficients + (k - 1) * pass.width, shares + k * kSlot);
    }
    vec value{};
    for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
        vec highest{}, observed{}, below{}, ties = splat(-1);
        for (int k = 1; k < levels; ++k) highest = at_least(highest, shares[k * kSlot + v]);
        for (int k = 0; k < levels; ++k) {
            const vec shifted = shares[k * kSlot + v] - highest, odds = exp(shifted);
            observed = block.y[v] == double(k) ? shifted : observed;
            below += shifted == 0 ? vec{} : odds, ties += shifted == 0 ? splat(1) : vec{};
            shares[k * kSlot + v] = odds;
        }
        const vec rest = below + ties, largest = 1 / (1 + rest);
        for (int k = 1; k < levels; ++k) shares[k * kSlot + v] *= largest;
        others[v] = rest * largest;
        value += RowWriter{block, v, block.weight[v]}.weigh(observed - log1p(rest, largest));
    }
    return total(value);
}

// Each predictor has the sums of a pass with one predictor. Those of each pair (k, m) with m < k follow.
inline void add_multinomial(const Pass& pass, Block& block, double* sums) {
    vec *shares = block.columns + pass.dense_columns * kSlot, *others = block.mu, *information = block.information[0][0];
    sums[kValue] += multinomial_shares(pass, block, shares, others);
    const int vectors = block.vectors, predictors = pass.levels - 1;
    double* pair_sums = sums + predictors * pass.part_size;
    for (int k = 0; pass.order >= 1 && k < predictors; ++k) {
        const vec* share = shares + (k + 1) * kSlot;
        for (int v = 0; v < vectors; ++v) {
            const RowWriter row{block, v, block.weight[v]};
            const vec rest = share[v] > 0.5 ? others[v] : 1 - share[v];
            row.first(0, block.y[v] == double(k + 1) ? rest : -share[v]);
            information[v] = row.weigh(share[v] * rest);
        }
        add_derivatives(pass, block, sums + k * pass.part_size);
        for (int m = 0; pass.order >= 2 && m < k; ++m, pair_sums += pass.part_size) {
            for (int v = 0; v < vectors; ++v)
                RowWriter{block, v, block.weight[v]}.second(0, 0, share[v] * shares[(m + 1) * kSlot + v]);
            for (int p = 0; p < pass.product_count; ++p) add_product(pass.products[p], block, pair_sums);
        }
    }
}

}  // namespace
}  // namespace rglm
