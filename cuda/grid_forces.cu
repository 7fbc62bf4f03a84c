// The terms of a grid's gradient that come from moving the basis functions, before their factor of
// -2, as gradients/quadrature.py states them. Grid: (blocks, tiles of rows, spins).
#include "grid.cuh"

struct GridForces {
    Grid grid;
    const Real* matrices;      // [spin, N, N]
    const double* potentials;  // [spin, component, point], from the first block on
    double* of_functions;      // [function, axis]
    double* at_points;         // [axis, point], likewise
    int components, points;
};

// Where the second derivative along two axes lies among a function's derivatives.
__device__ __forceinline__ int second(int a, int b) { return 4 + a + b + (a && b); }

extern "C" __global__ void __launch_bounds__(BLOCK, 1) grid_forces(const __grid_constant__ GridForces job) {
    const Functions functions(job.grid);
    const int first = blockIdx.y * TILE_ROWS, count = functions.partners(0), point = threadIdx.x;
    if (first >= count) return;
    const i64 size = job.grid.size, own = blockIdx.x * BLOCK + point;
    Real v[5] = {}, products[TILE_ROWS], here[3] = {};
    for (int k = 0; k < 5; k++)
        if (k < job.components) v[k] = job.potentials[(i64(blockIdx.z) * job.components + k) * job.points + own];
    // D multiplies u, then f, then for tau each slope of f.
#pragma unroll 1
    for (int term = 0; term < (job.components == 1 ? 1 : job.components == 4 ? 2 : 5); term++) {
        const auto source = [&](int j) {
            if (term) return functions.at(term - 1, j, point);
            Real u = v[0] * functions.at(0, j, point);
            for (int k = 1; k < 4; k++)
                if (job.components > 1) u += v[k] * functions.at(k, j, point);
            return u;
        };
        times_matrix(functions, job.matrices + blockIdx.z * size * size, size, first, count, source, products);
#pragma unroll
        for (int n = 0; n < TILE_ROWS; n++) {
            if (first + n >= count) continue;
            for (int axis = 0; axis < 3; axis++) {
                Real factor = 0;
                if (term == 0) factor = functions.at(1 + axis, first + n, point);
                else if (term > 1) factor = v[4] / 2 * functions.at(second(axis, term - 2), first + n, point);
                else for (int k = 0; k < 3; k++) factor += v[1 + k] * functions.at(second(axis, k), first + n, point);
                here[axis] += factor * products[n];
                const Real total = warp_sum(factor * products[n]);
                if (own_lane() == 0) atomicAdd(job.of_functions + 3 * functions.number[first + n] + axis, double(total));
            }
        }
    }
    for (int axis = 0; axis < 3; axis++) atomicAdd(job.at_points + i64(axis) * job.points + own, double(here[axis]));
}
