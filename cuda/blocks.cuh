// The integrals of a batch with one ket pair, by McMurchie-Davidson as in integrals/engine.py:
//
//   (ab|cd) = sum over layers p and terms e of E[p, ab, e] half[p, hermite of e, cd].
//
// They are made a part at a time: whole rows i of the bra's functions, with RUN function pairs cd.
#include "hermite.cuh"
#include "pairs.cuh"

struct Blocks {
    Engine engine;
    Pairs pairs;
    const Centre* centres;
    const Real *by_lane, *dense;
    const Item* items;
    int count;
    int most_functions;  // of the bra, in a part
};

// A pair's primitives, the strongest first, until the rest may be dropped.
struct Primitives {
    const Centre* centres;
    const Real* coefficients;
    int stride, depth, q;
    __device__ __forceinline__ bool next() { return ++q < depth; }
    __device__ __forceinline__ Centre centre() const { return centres[q]; }
    __device__ __forceinline__ const Real* charges() const { return coefficients + i64(q) * stride; }
};

struct Part {
    int first_row, end_row, cd, sets;
};

struct Quartets {
    const Blocks& job;
    const Item item;
    const Batch& batch;
    const Pair &bra, &ket;
    const Column<Real> half, own;  // own is [ab of the part, RUN]

    __device__ __forceinline__ Quartets(const Blocks& job, const Item& item)
        : job(job), item(item), batch(job.pairs.batches[item.batch]), bra(pair_of_lane(job.pairs, batch)),
          ket(job.pairs.pairs[item.ket]), half(room_of(job.engine)), own(half + job.engine.own_rows) {}

    __device__ __forceinline__ bool is_filled() const { return batch.first + own_lane() < batch.end; }
    __device__ __forceinline__ int function(int site_start, int n) const {
        return job.pairs.functions[site_start + n];
    }

    // Moves on to the next part. The first call takes one of zeros.
    __device__ __forceinline__ bool next(Part& part) const {
        part.cd += part.sets;
        if (!part.sets || part.cd == ket.rows * ket.columns) {
            part.first_row = part.end_row, part.cd = 0;
            part.end_row = min(part.first_row + job.most_functions / bra.columns, bra.rows);
        }
        part.sets = min(ket.rows * ket.columns - part.cd, RUN);
        return part.first_row < bra.rows;
    }

    __device__ __forceinline__ const int* term_starts() const { return job.pairs.term_starts + bra.class_row; }

    // The row of E[layer, term] is this plus the term's number in `term_hermite`.
    __device__ __forceinline__ i64 lane_row(int layer) const {
        const int* starts = term_starts();
        return batch.first_lane_row + i64(layer) * (starts[bra.rows * bra.columns] - starts[0]) - starts[0];
    }

    __device__ __forceinline__ int primitive(int layer) const {
        return bra.first_primitive + min(layer, bra.depth - 1);
    }

    __device__ __forceinline__ void make_half(int layer, const Part& part) const {
        const float strength = job.pairs.layer_strengths[batch.first_layer + layer];
        const float* tails = job.pairs.tails + ket.first_primitive;
        int depth = 1;
        while (depth < ket.depth && strength * tails[depth] > item.dropped) depth++;
        const int hermites = hermite_count(ket_order(job.engine));
        const Primitives kets = {job.centres + ket.first_primitive, job.dense + ket.first_dense + part.cd * hermites,
                                 ket.rows * ket.columns * hermites, depth, -1};
        const Centre centre = job.centres[primitive(layer)];
        sum_over_kets(job.engine, centre, kets, part.sets, half);
    }

    // Into `own`.
    __device__ __forceinline__ void evaluate(const Part& part) const {
#pragma unroll 1
        for (int layer = item.first_layer; layer < item.end_layer; layer++) {
            make_half(layer, part);
            const int* starts = term_starts() + part.first_row * bra.columns;
            const i64 row = lane_row(layer);
            for (int ab = 0; ab < (part.end_row - part.first_row) * bra.columns; ab++) {
                Real sums[RUN];
                for (int n = 0; n < RUN; n++) sums[n] = layer == item.first_layer ? Real(0) : own[ab * RUN + n];
                for (int e = starts[ab]; e < starts[ab + 1]; e++) {
                    const Real value = job.by_lane[WIDTH * (row + e) + own_lane()];
                    const int h = job.pairs.term_hermite[e];
                    for (int n = 0; n < RUN; n++)
                        if (UNROLLED || n < part.sets) sums[n] += value * half[h * RUN + n];
                }
                for (int n = 0; n < RUN; n++) own[ab * RUN + n] = sums[n];
            }
        }
    }
};

// A warp's share of a list, in strips: neighbours mostly have one batch, and so its rows are cached.
struct Turns {
    int count, strip, at;
    __device__ __forceinline__ Turns(const Blocks& job)
        : count(job.count), strip(max(1, min(count / (8 * all_warps()), 16))), at(-1) {}
    __device__ __forceinline__ bool next() {
        if (at < 0) at = own_warp() * strip;
        else if (++at % strip == 0) at += (all_warps() - 1) * strip;
        return at < count;
    }
};
