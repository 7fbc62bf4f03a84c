// The basis functions and their derivatives up to ORDER on each block's points, as xc/basis_values.py
// defines them. Grid: (blocks, any).
#include "grid.cuh"

struct Shell {
    double x, y, z;
    int momentum, first_primitive, end_primitive;
};

struct Evaluation {
    Grid grid;
    const Shell* shells;
    const Real *exponents, *coefficients;
    const int *first_listed, *listed_shell, *listed_row;  // [block], and each entry of its list of shells
    const double* middles;  // [block, axis]
    const Real* points;     // [axis, block, point], about those: there single precision resolves them
};

extern "C" __global__ void __launch_bounds__(BLOCK) basis_values(const __grid_constant__ Evaluation job) {
    const Functions functions(job.grid);
    const int block = functions.block, count = functions.partners(0);
    const i64 point = i64(block) * BLOCK + threadIdx.x, points = i64(job.grid.blocks) * BLOCK;
    const double* middle = job.middles + 3 * block;
    for (int n = job.first_listed[block] + blockIdx.y; n < job.first_listed[block + 1]; n += gridDim.y) {
        if (job.listed_row[n] >= count) break;
        const Shell shell = job.shells[job.listed_shell[n]];
        const Real x = job.points[point] - Real(shell.x - middle[0]);
        const Real y = job.points[points + point] - Real(shell.y - middle[1]);
        const Real z = job.points[2 * points + point] - Real(shell.z - middle[2]);
        const Real squared = x * x + y * y + z * z;
        Real radial[ORDER + 1] = {};  // 2^n times the n-th derivative by r^2
        for (int p = shell.first_primitive; p < shell.end_primitive; p++) {
            const Real exponent = job.exponents[p];
            if (exponent * squared > (SINGLE ? 30 : 50)) break;
            Real term = job.coefficients[p] * exp(-exponent * squared);
            for (int k = 0; k <= ORDER; k++) radial[k] += term, term *= -2 * exponent;
        }
        Real* out = &functions.at(0, job.listed_row[n], threadIdx.x);
        const i64 plane = functions.plane;
        switch (shell.momentum) {
#include "shells"
        }
    }
}
