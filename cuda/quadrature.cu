// From matrices to densities on a grid and back. A density or potential is [set, component, point],
// whose 1, 4 or 5 components go with rho, its gradient and tau. A potential includes the weights.
#include "grid.cuh"

struct Quadrature {
    Grid grid;
    const Real* matrices;  // [set, N, N], symmetric
    double* on_grid;       // from the first block on
    double* halves;        // [set, N, N]
    int components, points;
};

// rho += sum of D[a, b] f[a] f[b], with its gradient and tau. Grid: (blocks, tiles of rows, sets).
extern "C" __global__ void __launch_bounds__(BLOCK) densities(const __grid_constant__ Quadrature job) {
    const Functions functions(job.grid);
    const int first = blockIdx.y * TILE_ROWS, count = functions.partners(0), point = threadIdx.x;
    if (first >= count) return;
    const i64 size = job.grid.size;
    double* rho = job.on_grid + i64(blockIdx.z) * job.components * job.points + blockIdx.x * BLOCK + point;
    Real products[TILE_ROWS], tau = 0;
    for (int source = 0; source < (job.components == 5 ? 4 : 1); source++) {
        times_matrix(functions, job.matrices + blockIdx.z * size * size, size, first, count,
                     [&](int j) { return functions.at(source, j, point); }, products);
        for (int derivative = source; derivative < (source ? source + 1 : min(job.components, 4)); derivative++) {
            Real total = 0;
#pragma unroll
            for (int n = 0; n < TILE_ROWS; n++)
                if (first + n < count) total += products[n] * functions.at(derivative, first + n, point);
            if (source) tau += total / 2;
            else atomicAdd(rho + i64(derivative) * job.points, double(derivative ? 2 * total : total));
        }
    }
    if (job.components == 5) atomicAdd(rho + 4 * i64(job.points), double(tau));
}

constexpr int SIDE = 64, STEP = 16, EACH = 4;  // a square of V; points at once; a thread's side of it

// half[a, b] += sum over points of f[a] (v f[b] / 2 + v' . grad f[b]) + v_tau grad f[a] . grad f[b] / 4,
// of which V = half + half^T. Grid: (blocks, squares, sets).
extern "C" __global__ void __launch_bounds__(BLOCK) matrices(const __grid_constant__ Quadrature job) {
    const Functions functions(job.grid);
    const int count = functions.partners(0), across = (count + SIDE - 1) / SIDE;
    typedef Real Strip[SIDE + 1];
    Strip *left = reinterpret_cast<Strip*>(shared), *right = left + STEP;
    const double* v = job.on_grid + i64(blockIdx.z) * job.components * job.points + blockIdx.x * BLOCK;
    const int down = threadIdx.x / STEP, along = threadIdx.x % STEP;
    for (int square = blockIdx.y; square < across * across; square += gridDim.y) {
        const int first_row = square / across * SIDE, first_column = square % across * SIDE;
        // The same for a square and its mirror image, so that every element has both its halves.
        if (functions.peak[first_row] * functions.peak[first_column] < functions.cutoff) continue;
        Real sums[EACH][EACH] = {};
        for (int term = 0; term < (job.components == 5 ? 4 : 1); term++) {
            for (int point = along; point < BLOCK; point += STEP) {
                Real factors[4] = {Real(v[(term ? 4 * i64(job.points) : 0) + point]) / (term ? 4 : 2)};
                const bool with_slopes = !term && job.components > 1;
                for (int k = 1; k < 4; k++) factors[k] = with_slopes ? Real(v[k * i64(job.points) + point]) : Real(0);
                __syncthreads();
                for (int n = down; n < SIDE; n += BLOCK / STEP) {
                    left[along][n] = first_row + n < count ? functions.at(term, first_row + n, point) : Real(0);
                    Real weighted = 0;
                    if (first_column + n < count) {
                        weighted = factors[0] * functions.at(term, first_column + n, point);
                        for (int k = 1; k < 4; k++)
                            if (with_slopes) weighted += factors[k] * functions.at(k, first_column + n, point);
                    }
                    right[along][n] = weighted;
                }
                __syncthreads();
                if (first_row + down >= count || first_column + along >= count) continue;
#pragma unroll 4
                for (int p = 0; p < STEP; p++)
                    for (int i = 0; i < EACH; i++)
                        for (int j = 0; j < EACH; j++)
                            sums[i][j] += left[p][down + STEP * i] * right[p][along + STEP * j];
            }
        }
        double* half = job.halves + blockIdx.z * i64(job.grid.size) * job.grid.size;
#pragma unroll
        for (int n = 0; n < EACH * EACH; n++) {
            const int row = first_row + down + STEP * (n / EACH), column = first_column + along + STEP * (n % EACH);
            if (row < count && column < count)
                atomicAdd(half + i64(functions.number[row]) * job.grid.size + functions.number[column],
                          double(sums[n / EACH][n % EACH]));
        }
    }
}

struct Coupling {
    const double* kernel;  // [block, out, in, point], from the first block on
    const double* rho;     // [vector, in, point]
    double* potentials;    // [vector, out, point]
    int rows, points;
};

// The change in the potential, for that in the densities. Grid: (blocks, 1, vectors).
extern "C" __global__ void __launch_bounds__(BLOCK) couple(const __grid_constant__ Coupling job) {
    const i64 own = i64(blockIdx.z) * job.rows * job.points + blockIdx.x * BLOCK + threadIdx.x;
    const double* kernel = job.kernel + i64(blockIdx.x) * job.rows * job.rows * BLOCK + threadIdx.x;
    for (int out = 0; out < job.rows; out++) {
        double total = 0;
        for (int in = 0; in < job.rows; in++)
            total += kernel[(out * job.rows + in) * BLOCK] * job.rho[own + i64(in) * job.points];
        job.potentials[own + i64(out) * job.points] = total;
    }
}
