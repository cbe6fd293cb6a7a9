// The pass over a range of rows. Compiled once for each instruction set, under the name RGLM_KERNEL.
#include "count_rows.hpp"
#include "glm_rows.hpp"
#include "laplace_groups.hpp"
#include "level_rows.hpp"
#include "products.hpp"

namespace rglm {
namespace {

void evaluate_rows(const Pass& pass, Block& block, double* sums) {
    if (pass.function.rule == Rule::given) {
        load(pass.response, block, block.score[0]);
        return load(pass.weights, block, block.information[0][0]);
    }
    load(pass.response, block, block.y);
    load(pass.weights, block, block.weight);
    for (int k = 0; pass.coefficients && k < pass.predictors; ++k)
        linear_predictor(pass, block, k, pass.coefficients, block.eta[k]);
    if (pass.previous) linear_predictor(pass, block, 0, pass.previous, block.previous);
    if (pass.covariance) quadratic_form(pass, block);
    switch (pass.function.rule) {
        case Rule::binary: return count_rows<Rule::binary>(pass, block, sums);
        case Rule::count: return count_rows<Rule::count>(pass, block, sums);
        case Rule::truncated: return count_rows<Rule::truncated>(pass, block, sums);
        case Rule::censored: return count_rows<Rule::censored>(pass, block, sums);
        case Rule::inflated: return count_rows<Rule::inflated>(pass, block, sums);
        default: return glm_rows(pass, block, sums);
    }
}

void accumulate(const Pass& pass, Index begin, Index end, double* scratch, double* sums) {
    Block block(scratch);
    for (; begin < end; begin += kBlockRows) {
        block.move_to(begin, end);
        block.unfetched = pass.streams, block.last_stream = pass.streams + pass.stream_count;
        pack_columns(pass, block);
        evaluate_rows(pass, block, sums);
        add_derivatives(pass, block, sums);
    }
}

void accumulate_levels(const Pass& pass, Index begin, Index end, double* scratch, double* sums) {
    Block block(scratch);
    for (; begin < end; begin += kBlockRows) {
        block.move_to(begin, end);
        block.unfetched = pass.streams, block.last_stream = pass.streams + pass.stream_count;
        pack_columns(pass, block);
        load(pass.response, block, block.y);
        load(pass.weights, block, block.weight);
        if (pass.function.rule == Rule::ordinal)
            add_ordinal(pass, block, sums);
        else
            add_multinomial(pass, block, sums);
    }
}

void per_row(const Pass& pass, Index begin, Index end, double* scratch, double* out) {
    Block block(scratch);
    for (; begin < end; begin += kBlockRows) {
        block.move_to(begin, end);
        pack_columns(pass, block);
        if (pass.covariance)
            quadratic_form(pass, block);
        else
            linear_predictor(pass, block, 0, pass.coefficients, block.quadratic);
        __builtin_memcpy(out + begin, block.quadratic, block.rows * sizeof(double));
    }
}

bool finite(const Column& column, Index begin, Index end, double* scratch) {
    Block block(scratch);
    vec poison[kUnroll] = {};
    for (; begin < end; begin += kBlockRows) {
        block.move_to(begin, end);
        load(column, block, block.y);
        for (int v = 0; v < block.vectors; v += kUnroll)
            for (int u = 0; u < kUnroll; ++u) poison[u] += block.y[v + u] * 0;
    }
    for (int u = 1; u < kUnroll; ++u) poison[0] += poison[u];
    return total(poison[0]) == 0;
}

void extend(const Column& column, Index begin, Index end, double* scratch, Extent& extent) {
    Block block(scratch);
    vec minus_lowest = splat(-extent.lowest), highest = splat(extent.highest), fraction = splat(extent.fraction);
    for (; begin < end; begin += kBlockRows) {
        block.move_to(begin, end);
        load(column, block, block.y);
        for (int i = block.rows; i < block.vectors * kLanes; ++i) lanes(block.y)[i] = lanes(block.y)[0];
        for (int v = 0; v < block.vectors; ++v) {
            const vec x = block.y[v], small = at_most(magnitude(x), 0x1p51);
            minus_lowest = at_least(minus_lowest, -x), highest = at_least(highest, x);
            fraction = at_least(fraction, magnitude(small - nearest(small)));
        }
    }
    extent.lowest = -extent.lowest;
    raise_to_largest(extent.lowest, minus_lowest);
    extent.lowest = -extent.lowest;
    raise_to_largest(extent.highest, highest);
    raise_to_largest(extent.fraction, fraction);
}

void elementary(Elementary which, const double* in, Index count, double* out) {
    for (Index i = 0; i < count; i += kLanes) {
        const Index bytes = (count - i < kLanes ? count - i : kLanes) * sizeof(double);
        vec x{};
        __builtin_memcpy(&x, in + i, bytes);
        switch (which) {
            case Elementary::exp: x = exp(x); break;
            case Elementary::log: x = log(x); break;
            case Elementary::expm1: x = expm1(x); break;
            case Elementary::log1p: x = log1p(x); break;
            case Elementary::normal_tail: x = normal_tail(x); break;
            case Elementary::normal_quantile: x = normal_quantile(x); break;
        }
        __builtin_memcpy(out + i, &x, bytes);
    }
}

}  // namespace

const Kernel RGLM_KERNEL = {accumulate, accumulate_levels, per_row, finite, extend, elementary, laplace_groups};

}  // namespace rglm
