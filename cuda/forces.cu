// The exchange energy's gradient, in Eh/bohr: the sum of (ij|kl)' G over all four indices, with
// G = -share times the sum over spins of (D[ik] D[jl] + D[il] D[jk]) / 2.
//
// Only the bra is differentiated, and each block comes in both orders. Moving a primitive pair as a
// whole raises its Hermite index, so the engine's bra is one order higher. Moving its two sites apart
// changes only its coefficients.
#include "blocks.cuh"

struct Forces {
    Blocks blocks;
    const Real* matrices;  // [spin, N, N]
    const Real* slopes;    // [layer, term, axis, lane]
    const Real* shares;    // [primitive]: how much of its centre's movement is site b's
    double* sums;          // [batch, site a or b, axis, lane]
    int spins;
    double share;
};

// G of a part, times the number of orders that each integral stands for.
__device__ __forceinline__ void pair_density(const Forces& job, const Quartets& block, const Part& part) {
    const Pair &bra = block.bra, &ket = block.ket;
    const i64 size = job.blocks.pairs.size;
    for (int n = 0; n < RUN; n++) {
        const int cd = part.cd + min(n, part.sets - 1);
        const int k = block.function(ket.first_row, cd / ket.columns);
        const int l = block.function(ket.first_column, cd % ket.columns);
        const Real weight = n < part.sets ? Real(job.share) * (k == l ? -1 : -2) : Real(0);
        for (int ab = 0; ab < (part.end_row - part.first_row) * bra.columns; ab++) {
            const int i = block.function(bra.first_row, part.first_row + ab / bra.columns);
            const int j = block.function(bra.first_column, ab % bra.columns);
            Real total = 0;
            for (const Real* dm = job.matrices; dm < job.matrices + job.spins * size * size; dm += size * size)
                total += dm[k * size + i] * dm[l * size + j] + dm[l * size + i] * dm[k * size + j];
            block.own[ab * RUN + n] = total * (i == j ? weight / 2 : weight);
        }
    }
}

__device__ __forceinline__ Real felt(const Quartets& block, const Part& part, int ab, int h) {
    Real total = 0;
    // An unrolled class has made the sums that are not wanted too, of whatever lay there.
    for (int n = 0; n < RUN; n++)
        if (n < part.sets) total += block.own[ab * RUN + n] * block.half[h * RUN + n];
    return total;
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 2) forces(const __grid_constant__ Forces job) {
    for (Turns turns(job.blocks); turns.next();) {
        const Quartets block(job.blocks, job.blocks.items[turns.at]);
        if (!block.is_filled()) continue;
        Real on_a[3] = {}, on_b[3] = {};
        for (Part part = {}; block.next(part);) {
            pair_density(job, block, part);
#pragma unroll 1
            for (int layer = block.item.first_layer; layer < block.item.end_layer; layer++) {
                block.make_half(layer, part);
                const int* starts = block.term_starts() + part.first_row * block.bra.columns;
                const i64 row = block.lane_row(layer);
                Real whole[3] = {}, apart[3] = {};
                for (int ab = 0; ab < (part.end_row - part.first_row) * block.bra.columns; ab++) {
                    for (int e = starts[ab]; e < starts[ab + 1]; e++) {
                        const int h = job.blocks.pairs.term_hermite[e];
                        const Real value = job.blocks.by_lane[WIDTH * (row + e) + own_lane()];
                        const Real potential = felt(block, part, ab, h);
                        for (int axis = 0; axis < 3; axis++) {
                            whole[axis] += value * felt(block, part, ab, RAISED[3 * h + axis]);
                            apart[axis] += potential * job.slopes[WIDTH * (3 * (row + e) + axis) + own_lane()];
                        }
                    }
                }
                const Real share = job.shares[block.primitive(layer)];
                for (int axis = 0; axis < 3; axis++) {
                    on_a[axis] += whole[axis] * (1 - share) - apart[axis];
                    on_b[axis] += whole[axis] * share + apart[axis];
                }
            }
        }
        double* sums = job.sums + i64(block.item.batch) * 6 * WIDTH + own_lane();
        for (int axis = 0; axis < 3; axis++) {
            atomicAdd(sums + WIDTH * axis, double(on_a[axis]));
            atomicAdd(sums + WIDTH * (3 + axis), double(on_b[axis]));
        }
    }
}
