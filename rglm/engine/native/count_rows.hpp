// The per-row functions of the count models. The reference is rglm/engine/counts.py.
#pragma once

#include "block.hpp"
#include "links.hpp"

namespace rglm {
namespace {

// A log-probability with its derivatives in a linear predictor (e) and in log theta (t).
struct LogProb {
    vec value, e, ee, t = {}, et = {}, tt = {};
};

RGLM_INLINE LogProb choose(vec y, const LogProb& positive, const LogProb& zero) {
    return {y > 0 ? positive.value : zero.value, y > 0 ? positive.e : zero.e,   y > 0 ? positive.ee : zero.ee,
            y > 0 ? positive.t : zero.t,         y > 0 ? positive.et : zero.et, y > 0 ? positive.tt : zero.tt};
}

RGLM_INLINE LogProb add_multiple(const LogProb& a, vec k, const LogProb& b) {
    return {a.value + k * b.value, a.e + k * b.e, a.ee + k * b.ee, a.t + k * b.t, a.et + k * b.et, a.tt + k * b.tt};
}

// log(1 - p) from log p.
RGLM_INLINE LogProb complement(const LogProb& a) {
    const vec rest = -expm1(a.value), odds = exp(a.value) / rest, e = odds * a.e, t = odds * a.t;
    return {log(rest), -e, -odds * a.ee - e * (a.e + e), -t, -odds * a.et - e * (a.t + t), -odds * a.tt - t * (a.t + t)};
}

// Within these limits no product of two means overflows or vanishes.
RGLM_INLINE vec bounded(vec log_mean) { return clamp(log_mean, -300, 300); }

struct Outcomes {
    LogProb yes, no;
};

// For a symmetric distribution, from its smaller tail, the density over that tail, and the slope of the log-density.
RGLM_INLINE Outcomes from_tail(vec eta, vec tail, vec log_tail, vec hazard, vec slope) {
    const vec log_bulk = log1p(-tail), yes = eta > 0 ? log_bulk : log_tail, no = eta > 0 ? log_tail : log_bulk;
    const vec in_bulk = hazard * tail / (1 - tail), up = eta > 0 ? in_bulk : hazard, down = eta > 0 ? -hazard : -in_bulk;
    return {{yes, up, up * (slope - up)}, {no, down, down * (slope - down)}};
}

RGLM_INLINE Outcomes binary_outcomes(Link link, vec eta) {
    const vec size = magnitude(eta);
    switch (link) {
        case Link::logit: {
            const vec odds = exp(-size), larger = 1 / (1 + odds), smaller = odds * larger, shared = log1p(odds, larger);
            return {{at_most(eta, 0) - shared, eta > 0 ? smaller : larger, -smaller * larger},
                    {-at_least(eta, 0) - shared, eta > 0 ? -larger : -smaller, -smaller * larger}};
        }
        case Link::probit: {
            const vec ratio = bell_over_tail(size);
            return from_tail(eta, bell(size) / ratio, -0.5 * eta * eta - log(ratio), kOverRootTwoPi * ratio, -eta);
        }
        case Link::cauchit: {
            const vec tail = cauchy_cdf(-size), spread = 1 / (1 + eta * eta);
            return from_tail(eta, tail, log(tail), spread / (kPi * tail), -2 * eta * spread);
        }
        case Link::cloglog: {
            const vec hazard = exp(bounded(eta));
            const LogProb no{-hazard, -hazard, -hazard};
            return {complement(no), no};
        }
        default: {
            const LogProb yes{eta < 0 ? eta : splat(kNaN), splat(1), vec{}};
            return {yes, complement(yes)};
        }
    }
}

// log f(y) = zero + y * per_count, apart from terms in y and theta alone.
struct CountDensity {
    LogProb zero, per_count;
};

RGLM_INLINE CountDensity count_density(bool negbin, double theta, vec log_mean) {
    log_mean = bounded(log_mean);
    const vec mu = exp(log_mean);
    if (!negbin) return {{-mu, -mu, -mu}, {log_mean, splat(1), vec{}}};
    const vec ratio = mu * (1 / theta), share = 1 / (1 + ratio), growth = log1p(ratio, share);
    const vec rest = ratio * share, both = rest * share, t = mu * share - theta * growth;
    return {{-theta * growth, -mu * share, -mu * share * share, t, -mu * both, t + mu * both},
            {log_mean - growth, share, -both, rest, both, -both}};
}

// Writes weighted derivatives into the block. A row of weight zero adds nothing, whatever it holds.
struct RowWriter {
    Block& block;
    int v;
    vec weight;

    RGLM_INLINE vec weigh(vec x) const { return weight > 0 ? weight * x : vec{}; }
    RGLM_INLINE void first(int k, vec x) const { block.score[k][v] = weigh(x); }
    RGLM_INLINE void second(int k, int l, vec x) const { block.information[k][l][v] = weigh(-x); }
    // log theta is predictor `last`, unless that is 0.
    RGLM_INLINE vec store(const LogProb& a, int last) const {
        first(0, a.e), second(0, 0, a.ee);
        if (last) first(last, a.t), second(0, last, a.et), second(last, last, a.tt);
        return weigh(a.value);
    }
};

// A zero comes from the point mass or from the count; `mass` is the posterior probability of the first.
RGLM_INLINE vec inflated_row(const RowFunction& f, const RowWriter& row, const LogProb& count, vec y, vec eta, int last) {
    const Outcomes point = binary_outcomes(f.link, eta);
    const vec counted = point.no.value + count.value, lead = point.yes.value - counted;
    const vec odds = y > 0 ? vec{} : exp(-magnitude(lead)), larger = 1 / (1 + odds), smaller = odds * larger;
    const auto mass_leads = (y > 0 ? splat(-1) : lead) > 0;
    const vec mass = mass_leads ? larger : smaller, rest = mass_leads ? smaller : larger;
    // Without this term the information is that of the complete data, which an EM step uses.
    const vec doubt = f.observed ? mass * rest : vec{};
    const vec gap = point.yes.e - point.no.e, on_no = rest + f.barrier;
    row.first(1, mass * point.yes.e + on_no * point.no.e);
    row.second(1, 1, mass * point.yes.ee + on_no * point.no.ee + doubt * gap * gap);
    row.second(0, 1, -doubt * gap * count.e);
    if (last) row.second(1, last, -doubt * gap * count.t);
    return row.store({(mass_leads ? point.yes.value : counted) + log1p(odds, larger) + f.barrier * point.no.value,
                      rest * count.e, rest * count.ee + doubt * count.e * count.e, rest * count.t,
                      rest * count.et + doubt * count.e * count.t, rest * count.tt + doubt * count.t * count.t},
                     last);
}

template <Rule rule>
inline void count_rows(const Pass& pass, Block& block, double* sums) {
    const RowFunction f = pass.function;
    const bool negbin = f.variance == Variance::negbin;
    const int last = f.estimates_theta ? pass.predictors - 1 : 0;
    const double theta = last ? __builtin_exp(pass.coefficients[pass.width - 1]) : f.variance_parameter;
    vec value{};
    const auto ahead = block.ahead<6>();
    for (int v = 0; v < block.vectors; ++v) {
        ahead.fetch(v);
        const vec y = block.y[v], eta = block.eta[0][v];
        RowWriter row{block, v, block.weight[v]};
        if constexpr (rule == Rule::binary) {
            const Outcomes outcome = binary_outcomes(f.link, eta);
            value += row.store(add_multiple(choose(y, outcome.yes, outcome.no), splat(f.barrier), outcome.no), 0);
        } else if constexpr (rule == Rule::count) {
            const bool logged = f.link == Link::log;
            const vec log_mean = logged ? eta : eta > 0 ? log(eta) / f.link_power : splat(kNaN);
            const CountDensity density = count_density(negbin, theta, log_mean);
            LogProb a = add_multiple(density.zero, y, density.per_count);
            if (!logged) {
                const vec slope = 1 / (f.link_power * eta), e = (a.e + f.barrier) * slope;
                a = {a.value + f.barrier * log_mean, e, a.ee * slope * slope - e / eta, a.t, a.et * slope, a.tt};
            }
            value += row.store(a, last);
        } else {
            const CountDensity density = count_density(negbin, theta, eta);
            const LogProb count = add_multiple(density.zero, y, density.per_count);
            if constexpr (rule == Rule::inflated) {
                value += inflated_row(f, row, count, y, block.eta[1][v], last);
            } else if constexpr (rule == Rule::censored) {
                value += row.store(choose(y, complement(density.zero), density.zero), last);
            } else {
                row.weight = y > 0 ? row.weight : vec{};
                value += row.store(add_multiple(count, splat(-1), complement(density.zero)), last);
            }
        }
    }
    sums[kValue] += total(value);
}

}  // namespace
}  // namespace rglm
