// One cache-sized block of rows, packed into aligned scratch.
#pragma once

#include "pass.hpp"
#include "simd.hpp"

namespace rglm {
namespace {

constexpr int kSlot = kSlotLength / kLanes;
// Loops over a block take this many vectors at a time; rows of weight zero pad it to fit.
constexpr int kUnroll = 4;
#ifdef __AVX512F__
constexpr int kTile = 4;
#else
constexpr int kTile = 3;  // a tile and its operands must fit in 16 registers
#endif

// The next block of a few columns, to be fetched a line at a time inside a loop over this block's vectors. With many
// columns the processor's own prefetching falls behind, and requests made in a burst are dropped.
template <int Columns>
struct Lookahead {
    const char* starts[Columns];
    RGLM_INLINE void fetch(int v) const {
        for (const char* start : starts) __builtin_prefetch(start + v * sizeof(vec));
    }
};

struct Block {
    const Column *unfetched = nullptr, *last_stream = nullptr;
    Index first = 0;
    int rows = 0, vectors = 0;
    bool in_place = false;  // whether contiguous float64 columns are read where they are, and not packed
    vec *y, *weight, *trials, *offset, *previous, *quadratic, *mu, *slope, *weighted, *columns;
    vec *eta[kMaxPredictors], *score[kMaxPredictors], *information[kMaxPredictors][kMaxPredictors];

    explicit Block(double* scratch) {
        vec* next = reinterpret_cast<vec*>(scratch);
        const auto claim = [&](int slots = 1) { return (next += slots * kSlot) - slots * kSlot; };
        y = claim(), weight = claim(), trials = claim(), offset = claim();
        previous = claim(), quadratic = claim(), mu = claim(), slope = claim();
        weighted = claim(kTile);
        for (int k = 0; k < kMaxPredictors; ++k) {
            eta[k] = claim(), score[k] = claim();
            for (int l = 0; l <= k; ++l) information[k][l] = information[l][k] = claim();
        }
        columns = reinterpret_cast<vec*>(scratch) + kWorkSlots * kSlot;
    }

    void move_to(Index begin, Index end) {
        first = begin;
        rows = end - begin < kBlockRows ? int(end - begin) : kBlockRows;
        vectors = (rows + kUnroll * kLanes - 1) / (kUnroll * kLanes) * kUnroll;
    }

    // Once every column has been asked for, it points at memory that is already in cache.
    template <int Columns>
    RGLM_INLINE Lookahead<Columns> ahead() {
        Lookahead<Columns> next;
        for (const char*& start : next.starts) {
            start = reinterpret_cast<const char*>(weighted);
            if (unfetched != last_stream) start = unfetched->data + (first + kBlockRows) * unfetched->stride, ++unfetched;
        }
        return next;
    }

    const vec* packed(const Segment& segment) const { return columns + segment.slot * kSlot; }

    bool stays_in_place(const Column& column) const {
        return in_place && column.dtype == Dtype::float64 && column.stride == sizeof(double);
    }

    const unaligned_vec* column(const Segment& segment, Index j) const {
        const Column& own = segment.columns[j];
        if (!stays_in_place(own)) return packed(segment) + j * kSlot;
        return reinterpret_cast<const unaligned_vec*>(own.data + first * sizeof(double));
    }
};

RGLM_INLINE double* lanes(vec* x) { return reinterpret_cast<double*>(x); }
RGLM_INLINE const double* lanes(const vec* x) { return reinterpret_cast<const double*>(x); }

template <class Stored>
RGLM_INLINE void convert(const char* from, std::ptrdiff_t stride, int rows, double* __restrict out) {
    for (int i = 0; i < rows; ++i) {
        Stored value;
        __builtin_memcpy(&value, from + i * stride, sizeof value);
        out[i] = double(value);
    }
}

template <class Stored>
RGLM_INLINE void load_as(const Column& column, const Block& block, double* out) {
    const char* from = column.data + block.first * column.stride;
    // With the stride and the count known, the compiler moves whole vectors.
    if (column.stride == sizeof(Stored) && block.rows == kBlockRows)
        convert<Stored>(from, sizeof(Stored), kBlockRows, out);
    else
        convert<Stored>(from, column.stride, block.rows, out);
}

// A column with no data is filled with `absent`.
inline void load(const Column& column, const Block& block, vec* out, double absent = 1) {
    switch (column.dtype) {
        case Dtype::float64: load_as<double>(column, block, lanes(out)); break;
        case Dtype::float32: load_as<float>(column, block, lanes(out)); break;
        case Dtype::int64: load_as<std::int64_t>(column, block, lanes(out)); break;
        case Dtype::ones:
            for (int v = 0; v < block.vectors; ++v) out[v] = splat(absent);
    }
    for (int i = block.rows; i < block.vectors * kLanes; ++i) lanes(out)[i] = 0;
}

inline void pack_columns(const Pass& pass, Block& block) {
    // Packing pays only where a column is read many times, as in X'WX and x'Vx.
    block.in_place = pass.order < 2 && !pass.covariance && block.rows == kBlockRows;
    for (int s = 0; s < pass.segment_count; ++s) {
        const Segment& segment = pass.segments[s];
        for (Index j = 0; segment.columns && j < segment.width; ++j)
            if (!block.stays_in_place(segment.columns[j]))
                load(segment.columns[j], block, block.columns + (segment.slot + j) * kSlot);
    }
}

// Calls visit(row in the block, column, value) for each entry of a coded or sparse segment. A row at the reference
// level is visited too, with the value 0, since a branch on it could not be predicted.
template <class Visit>
RGLM_INLINE void each_entry(const Segment& segment, const Block& block, Visit visit) {
    const int rows = block.rows;
    if (segment.starts) {
        const Index* starts = segment.starts + block.first;
        for (int i = 0; i < rows; ++i)
            for (Index e = starts[i]; e < starts[i + 1]; ++e) visit(i, Index(segment.indices[e]), segment.values[e]);
        return;
    }
    const std::int32_t* codes = segment.indices + block.first;
    alignas(vec) double values[kBlockRows];
    if (segment.values)
        for (int i = 0; i < rows; ++i) values[i] = (codes[i] >= 0) * segment.values[block.first + i];
    else
        for (int i = 0; i < rows; ++i) values[i] = codes[i] >= 0;
    for (int i = 0; i < rows; ++i) visit(i, Index(codes[i] & ~(codes[i] >> 31)), values[i]);
}

// Calls visit(column, value) for each entry in one row of all.
template <class Visit>
RGLM_INLINE void each_entry_of_row(const Segment& segment, Index row, Visit visit) {
    if (segment.starts) {
        for (Index e = segment.starts[row]; e < segment.starts[row + 1]; ++e)
            visit(Index(segment.indices[e]), segment.values[e]);
    } else if (segment.indices[row] >= 0) {
        visit(Index(segment.indices[row]), segment.values ? segment.values[row] : 1.0);
    }
}

}  // namespace
}  // namespace rglm
