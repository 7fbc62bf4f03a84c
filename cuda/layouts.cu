// From the host's arrays to the layouts and the precision in which the other kernels read them.
#include "warp.cuh"
#include "pairs.cuh"

struct Conversion {
    const double* given;
    Real* out;
    i64 count;
};

extern "C" __global__ void convert(const __grid_constant__ Conversion job) {
    for (i64 n = own_thread(); n < job.count; n += all_threads()) job.out[n] = Real(job.given[n]);
}

struct Spreading {
    Pairs pairs;
    const double* given;  // [primitive, term, axis]
    Real *by_lane, *dense;  // zeros at first. The second may be null
    int axes;
};

// by_lane[layer, term, axis, lane] for bras, and dense[primitive, function pair, hermite] for kets.
extern "C" __global__ void spread(const __grid_constant__ Spreading job) {
    for (i64 number = own_thread(); number < job.pairs.number; number += all_threads()) {
        const Pair pair = job.pairs.pairs[number];
        const Batch batch = job.pairs.batches[pair.batch];
        const int* starts = job.pairs.term_starts + pair.class_row;
        const int functions = pair.rows * pair.columns, terms = starts[functions] - starts[0];
        const int hermites = (pair.order + 1) * (pair.order + 2) * (pair.order + 3) / 6;
        const double* given = job.given + pair.first_value * job.axes;
        Real* lane = job.by_lane + batch.first_lane_row * job.axes * WIDTH + (number - batch.first);
        for (i64 n = 0; n < i64(pair.depth) * terms * job.axes; n++) lane[WIDTH * n] = Real(given[n]);
        if (!job.dense) continue;
        Real* dense = job.dense + pair.first_dense;
        for (int p = 0; p < pair.depth; p++)
            for (int ab = 0; ab < functions; ab++, dense += hermites)
                for (int e = starts[ab]; e < starts[ab + 1]; e++)
                    dense[job.pairs.term_hermite[e]] = Real(*given++);
    }
}
