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

// Asks for the next block's memory a few cache lines at a time while this block is computed. With many columns the
// processor's own prefetching falls behind, and the pass would wait for memory and then compute, in turns.
class Lookahead {
public:
    // `ticks` is how much will be passed to tick() in all before the next block.
    void aim(const Column* columns, Index count, Index row, Index ticks) {
        column_ = columns, last_ = columns + count, row_ = row, line_ = end_ = nullptr;
        lines_per_tick_ = int(count * (kBlockRows / 8) / ticks) + 1;
    }

    RGLM_INLINE void tick(int ticks = 1) {
        for (int lines = ticks * lines_per_tick_; lines > 0; --lines, line_ += 64) {
            if (line_ == end_ && !next_column()) return;
            __builtin_prefetch(line_, 0, 3);
        }
    }

private:
    bool next_column() {
        while (column_ != last_ && column_->stride != 8 && column_->stride != 4) ++column_;
        if (column_ == last_) return false;
        line_ = column_->data + row_ * column_->stride, end_ = line_ + kBlockRows * column_->stride;
        return ++column_;
    }

    const Column *column_ = nullptr, *last_ = nullptr;
    const char *line_ = nullptr, *end_ = nullptr;
    Index row_ = 0;
    int lines_per_tick_ = 0;
};

// A vector of rows through a per-row function is one tick.
constexpr int kTicksPerTile = 80 / kLanes;

struct Block {
    Lookahead ahead;
    Index first = 0;
    int rows = 0, vectors = 0;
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

    const vec* packed(const Segment& segment) const { return columns + segment.slot * kSlot; }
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
    for (int s = 0; s < pass.segment_count; ++s) {
        const Segment& segment = pass.segments[s];
        for (Index j = 0; segment.columns && j < segment.width; ++j)
            load(segment.columns[j], block, block.columns + (segment.slot + j) * kSlot);
    }
}

// Calls visit(column, value) for each stored entry of a coded or sparse segment in one row.
template <class Visit>
RGLM_INLINE void each_entry(const Segment& segment, Index row, Visit visit) {
    if (segment.starts) {
        for (Index e = segment.starts[row]; e < segment.starts[row + 1]; ++e)
            visit(Index(segment.indices[e]), segment.values[e]);
    } else if (segment.indices[row] >= 0) {
        visit(Index(segment.indices[row]), segment.values ? segment.values[row] : 1.0);
    }
}

}  // namespace
}  // namespace rglm
