// k[i, k] += (ij|kl) D[j, l], with its three likes, as integrals/direct_jk.py sums them.
#include "blocks.cuh"

struct Exchange {
    Blocks blocks;
    const Real* matrices;  // [stack, N, N], each symmetric or antisymmetric
    double* sums;
    int stack;
};

// For each function x of one of the bra's sites: sums[x, k] += (xy|kl) D[y, l], and the same for l.
template <bool OF_ROWS>
__device__ __forceinline__ void digest(const Quartets& block, const Part& part, int n, int k, int l, Real weight,
                                       const Real* dm, double* sums) {
    const Pair& bra = block.bra;
    const i64 size = block.job.pairs.size;
    const int rows = part.end_row - part.first_row, first_row = bra.first_row + part.first_row;
    for (int x = 0; x < (OF_ROWS ? rows : bra.columns); x++) {
        const int own = block.function(OF_ROWS ? first_row : bra.first_column, x);
        Real with_k = 0, with_l = 0;
        for (int y = 0; y < (OF_ROWS ? bra.columns : rows); y++) {
            const int other = block.function(OF_ROWS ? bra.first_column : first_row, y);
            Real value = block.own[(OF_ROWS ? x * bra.columns + y : y * bra.columns + x) * RUN + n];
            if (own == other) value *= Real(0.5);
            with_k += value * dm[other * size + l], with_l += value * dm[other * size + k];
        }
        atomicAdd(sums + own * size + k, double(with_k * weight));
        atomicAdd(sums + own * size + l, double(with_l * weight));
    }
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 2) exchange(const __grid_constant__ Exchange job) {
    const i64 square = i64(job.blocks.pairs.size) * job.blocks.pairs.size;
    for (Turns turns(job.blocks); turns.next();) {
        const Quartets block(job.blocks, job.blocks.items[turns.at]);
        const Pair& ket = block.ket;
        if (!block.is_filled()) continue;
        for (Part part = {}; block.next(part);) {
            block.evaluate(part);
            for (int n = 0; n < part.sets; n++) {
                const int row = (part.cd + n) / ket.columns, column = (part.cd + n) % ket.columns;
                if (ket.a == ket.b && column > row) continue;
                const int k = block.function(ket.first_row, row), l = block.function(ket.first_column, column);
                // Within a batch, each quartet comes in both orders.
                const Real weight = (ket.batch == block.item.batch ? 0.5f : 1.0f) * (k == l ? 0.5f : 1.0f);
                for (i64 start = 0; start < job.stack * square; start += square) {
                    digest<true>(block, part, n, k, l, weight, job.matrices + start, job.sums + start);
                    digest<false>(block, part, n, k, l, weight, job.matrices + start, job.sums + start);
                }
            }
        }
    }
}
