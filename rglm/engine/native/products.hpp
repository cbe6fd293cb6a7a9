// The linear algebra of one block: Xb, x'Vx, X'g and X'WX.
#pragma once

#include "block.hpp"

namespace rglm {
namespace {

// out += the first `count` packed columns, each times coefficients[position[j]].
RGLM_INLINE void add_columns(const vec* x, Index count, const double* coefficients, const Index* position, int vectors,
                             vec* out) {
    for (int v = 0; v < vectors; v += kUnroll) {
        vec sum[kUnroll];
        for (int u = 0; u < kUnroll; ++u) sum[u] = out[v + u];
        for (Index j = 0; j < count; ++j) {
            const double coefficient = coefficients[position[j]];
            for (int u = 0; u < kUnroll; ++u) sum[u] += coefficient * x[j * kSlot + v + u];
        }
        for (int u = 0; u < kUnroll; ++u) out[v + u] = sum[u];
    }
}

constexpr int kStreams = 4;

// The same for a few columns that may be in place, from column `first`. It also asks for their next block.
template <int Columns = kStreams>
inline void add_streams(const Segment& segment, Index first, const Block& block, const double* coefficients, vec* out) {
    if constexpr (Columns > 1)
        if (segment.width - first < Columns) return add_streams<Columns - 1>(segment, first, block, coefficients, out);
    const unaligned_vec* x[Columns];
    double own[Columns];
    for (int c = 0; c < Columns; ++c) x[c] = block.column(segment, first + c), own[c] = coefficients[segment.position[first + c]];
    for (int v = 0; v < kBlockRows / kLanes; ++v) {
        vec sum = out[v];
#pragma GCC unroll 4
        for (int c = 0; c < Columns; ++c) __builtin_prefetch(x[c] + kBlockRows / kLanes + v, 0, 1), sum += own[c] * x[c][v];
        out[v] = sum;
    }
}

inline void add_segment(const Segment& segment, const Block& block, const double* coefficients, vec* out) {
    if (segment.columns && block.in_place) {
        for (Index j = 0; j < segment.width; j += kStreams) add_streams(segment, j, block, coefficients, out);
        return;
    }
    if (segment.columns)
        return add_columns(block.packed(segment), segment.width, coefficients, segment.position, block.vectors, out);
    const double* own = coefficients + segment.position[0];
    each_entry(segment, block, [=](int i, Index j, double x) { lanes(out)[i] += own[j] * x; });
}

inline void linear_predictor(const Pass& pass, const Block& block, int predictor, const double* coefficients, vec* out) {
    load(pass.offsets[predictor], block, out, 0);
    for (int s = 0; s < pass.segment_count; ++s)
        if (pass.segments[s].predictor == predictor) add_segment(pass.segments[s], block, coefficients, out);
}

// x'Vx for each row, from one triangle of V. The segments are those of one predictor, so a dense one comes first.
inline void quadratic_form(const Pass& pass, Block& block) {
    vec *out = block.quadratic, *across = block.weighted;
    load(Column{}, block, out, 0);
    for (int s = 0; s < pass.segment_count; ++s) {
        const Segment& left = pass.segments[s];
        for (Index j = 0; left.columns && j < left.width; ++j) {
            const double* row = pass.covariance + left.position[j] * pass.width;
            const vec* x = block.packed(left) + j * kSlot;
            for (int v = 0; v < block.vectors; ++v) across[v] = 0.5 * row[left.position[j]] * x[v];
            add_columns(block.packed(left), j, row, left.position, block.vectors, across);
            for (int t = s + 1; t < pass.segment_count; ++t) add_segment(pass.segments[t], block, row, across);
            for (int v = 0; v < block.vectors; ++v) out[v] += 2 * x[v] * across[v];
        }
        for (int t = s; !left.columns && t < pass.segment_count; ++t) {
            const Segment& right = pass.segments[t];
            const double* corner = pass.covariance + left.position[0] * pass.width + right.position[0];
            each_entry(left, block, [&](int i, Index j, double a) {
                each_entry_of_row(right, block.first + i, [&](Index k, double b) {
                    lanes(out)[i] += (s == t ? 1 : 2) * a * b * corner[j * pass.width + k];
                });
            });
        }
    }
}

// out[r, c] += left[r] . right[c], in registers.
template <int Rows, int Columns>
inline void tile(const vec* left, const vec* right, Block& block, double* out, Index stride) {
    vec sum[Rows][Columns] = {};
    const auto ahead = block.ahead<1>();
    for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
        ahead.fetch(v);
#pragma GCC unroll 4
        for (int c = 0; c < Columns; ++c) {
            const vec x = right[c * kSlot + v];
#pragma GCC unroll 4
            for (int r = 0; r < Rows; ++r) sum[r][c] += left[r * kSlot + v] * x;
        }
    }
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r)
#pragma GCC unroll 4
        for (int c = 0; c < Columns; ++c) out[r * stride + c] += total(sum[r][c]);
}

// The tile of the size that is left at an edge.
template <int Rows = kTile, int Columns = kTile>
RGLM_INLINE void fitted_tile(Index rows, Index columns, const vec* left, const vec* right, Block& block, double* out,
                             Index stride) {
    if constexpr (Rows > 1)
        if (rows < Rows) return fitted_tile<Rows - 1, Columns>(rows, columns, left, right, block, out, stride);
    if constexpr (Columns > 1)
        if (columns < Columns) return fitted_tile<Rows, Columns - 1>(rows, columns, left, right, block, out, stride);
    tile<Rows, Columns>(left, right, block, out, stride);
}

// The tile on the diagonal of a dense segment's X'WX, from its column `first`. While those columns are in registers, it
// also sums their score, and leaves them weighted for the tiles to its right.
template <int Columns = kTile>
inline void diagonal_tile(const Segment& segment, Index first, Block& block, double* score, double* out) {
    if constexpr (Columns > 1)
        if (segment.width - first < Columns) return diagonal_tile<Columns - 1>(segment, first, block, score, out);
    const int k = segment.predictor;
    const vec *columns = block.packed(segment) + first * kSlot, *g = block.score[k], *w = block.information[k][k];
    vec *weighted = block.weighted, sum[Columns][Columns] = {}, own_score[Columns] = {};
    const auto ahead = block.ahead<1>();
    for (int v = 0, vectors = block.vectors; v < vectors; ++v) {
        ahead.fetch(v);
        const vec weight = w[v], gradient = g[v];
        vec wx[Columns];
#pragma GCC unroll 4
        for (int c = 0; c < Columns; ++c) {
            const vec x = columns[c * kSlot + v];
            weighted[c * kSlot + v] = wx[c] = weight * x;
            own_score[c] += gradient * x;
#pragma GCC unroll 4
            for (int r = 0; r <= c; ++r) sum[r][c] += wx[r] * x;
        }
    }
#pragma GCC unroll 4
    for (int c = 0; c < Columns; ++c) {
        score[segment.position[first + c]] += total(own_score[c]);
#pragma GCC unroll 4
        for (int r = 0; r <= c; ++r) out[r * segment.width + c] += total(sum[r][c]);
    }
}

// Each column has one running sum, so it takes this many to keep the processor busy.
constexpr int kScoreColumns = 6;

template <int Columns = kScoreColumns>
inline void add_dense_score(const Segment& segment, Index first, const Block& block, double* score) {
    if constexpr (Columns > 1)
        if (segment.width - first < Columns) return add_dense_score<Columns - 1>(segment, first, block, score);
    const vec* g = block.score[segment.predictor];
    const unaligned_vec* x[Columns];
    for (int c = 0; c < Columns; ++c) x[c] = block.column(segment, first + c);
    vec sum[Columns] = {};
    for (int v = 0, vectors = block.vectors; v < vectors; ++v)
#pragma GCC unroll 6
        for (int c = 0; c < Columns; ++c) sum[c] += g[v] * x[c][v];
    for (int c = 0; c < Columns; ++c) score[segment.position[first + c]] += total(sum[c]);
}

inline void add_score(const Segment& segment, Block& block, double* score) {
    const vec* g = block.score[segment.predictor];
    if (!segment.columns) {
        double* own = score + segment.position[0];
        return each_entry(segment, block, [=](int i, Index j, double x) { own[j] += lanes(g)[i] * x; });
    }
    for (Index j = 0; j < segment.width; j += kScoreColumns) add_dense_score(segment, j, block, score);
}

// The product of a segment with itself adds its score too.
inline void add_dense_product(const Segment& left, const Segment& right, Block& block, const vec* weight, double* score,
                              double* out) {
    const bool symmetric = &left == &right;
    vec* weighted = block.weighted;
    for (Index j = 0; j < left.width; j += kTile, out += kTile * right.width) {
        if (symmetric) diagonal_tile(left, j, block, score, out + j);
        for (Index r = 0; !symmetric && r < kTile && j + r < left.width; ++r) {
            const vec* x = block.packed(left) + (j + r) * kSlot;
            for (int v = 0, vectors = block.vectors; v < vectors; ++v) weighted[r * kSlot + v] = weight[v] * x[v];
        }
        for (Index k = symmetric ? j + kTile : 0; k < right.width; k += kTile)
            fitted_tile(left.width - j, right.width - k, weighted, block.packed(right) + k * kSlot, block, out + k,
                        right.width);
    }
}

// out[j, c] += w x dense[c], for the entries (j, x) of a coded or sparse segment and up to four dense columns.
template <int Columns = 4>
inline void add_coded_rows(const Segment& coded, const Block& block, const double* w, const vec* dense, Index columns,
                           double* out, Index stride) {
    if constexpr (Columns > 1)
        if (columns < Columns) return add_coded_rows<Columns - 1>(coded, block, w, dense, columns, out, stride);
    each_entry(coded, block, [=](int i, Index j, double x) {
        double terms[Columns];
        for (int c = 0; c < Columns; ++c) terms[c] = w[i] * x * lanes(dense)[c * kSlotLength + i];
        for (int c = 0; c < Columns; ++c) out[j * stride + c] += terms[c];
    });
}

// Of a dense and a coded segment, the coded one is on the left.
inline void add_product(const Product& product, Block& block, double* sums) {
    const Segment &left = *product.left, &right = *product.right;
    const vec* weight = block.information[left.predictor][right.predictor];
    double* out = sums + product.offset;
    if (left.columns) return add_dense_product(left, right, block, weight, sums + kTotals, out);
    const double* w = lanes(weight);
    const Index stride = right.width;
    if (product.diagonal) return each_entry(left, block, [=](int i, Index j, double x) { out[j] += w[i] * x * x; });
    if (!right.columns)
        return each_entry(left, block, [&](int i, Index j, double x) {
            each_entry_of_row(right, block.first + i, [&](Index k, double z) { out[j * stride + k] += w[i] * x * z; });
        });
    for (Index k = 0; k < right.width; k += 4)
        add_coded_rows(left, block, w, block.packed(right) + k * kSlot, right.width - k, out + k, stride);
}

// As much of the score and the information as the pass asks for.
RGLM_INLINE void add_derivatives(const Pass& pass, Block& block, double* sums) {
    // With the information, a dense segment's score comes from its product with itself.
    for (int s = 0; pass.order >= 1 && s < pass.segment_count; ++s)
        if (pass.order == 1 || !pass.segments[s].columns) add_score(pass.segments[s], block, sums + kTotals);
    for (int p = 0; pass.order >= 2 && p < pass.product_count; ++p) add_product(pass.products[p], block, sums);
}

}  // namespace
}  // namespace rglm
