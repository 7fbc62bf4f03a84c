// A DFT grid in blocks of BLOCK points, as xc/quadrature.py arranges it. Each block lists its basis
// functions, the largest first. A thread block has BLOCK threads.
#include "warp.cuh"

extern __shared__ double shared[];

constexpr int TILE_ROWS = 16;  // of a matrix, that a thread multiplies at once

struct Grid {
    const int* first_function;  // [block]: of its list
    const int* function;        // in PySCF's order
    const float* peak;
    const float* cutoffs;  // [block]: of the product of two functions' peaks
    Real* values;          // [block, derivative, listed function, point], from the first block on
    int first_block, blocks, derivatives, size;
};

// One block's functions, as far as they reach the cutoff with its largest.
struct Functions {
    const int* number;
    const float* peak;
    Real* values;
    i64 plane;
    float cutoff;
    int block, listed;

    __device__ __forceinline__ Functions(const Grid& grid) : block(grid.first_block + blockIdx.x) {
        const int first = grid.first_function[block];
        number = grid.function + first, peak = grid.peak + first, cutoff = grid.cutoffs[block];
        listed = grid.first_function[block + 1] - first, plane = i64(listed) * BLOCK;
        values = grid.values + i64(first - grid.first_function[grid.first_block]) * grid.derivatives * BLOCK;
    }

    // How many reach the cutoff with this one.
    __device__ __forceinline__ int partners(int row) const {
        int low = 0, high = row < listed ? listed : 0;
        while (low < high) {
            const int middle = (low + high) / 2;
            if (peak[middle] * peak[row] >= cutoff) low = middle + 1;
            else high = middle;
        }
        return low;
    }

    __device__ __forceinline__ Real& at(int derivative, int function, int point) const {
        return values[derivative * plane + function * BLOCK + point];
    }
};

// products[n] = sum over j of D[first + n, j] source(j), at this thread's point; 0 from row `count` on.
template <typename Source>
__device__ __forceinline__ void times_matrix(const Functions& functions, const Real* matrix, i64 size, int first,
                                             int count, Source source, Real (&products)[TILE_ROWS]) {
    struct alignas(16) Rows {
        Real values[TILE_ROWS];
    }* tile = reinterpret_cast<Rows*>(shared);  // [BLOCK]
    const int partners = functions.partners(first);
    for (int n = 0; n < TILE_ROWS; n++) products[n] = 0;
    for (int start = 0; start < partners; start += BLOCK) {
        const int columns = min(partners - start, BLOCK);
        __syncthreads();
        for (int n = threadIdx.x; n < columns * TILE_ROWS; n += BLOCK) {
            const int row = first + n % TILE_ROWS, column = n / TILE_ROWS;
            tile[column].values[n % TILE_ROWS] =
                row < count ? matrix[functions.number[start + column] * size + functions.number[row]] : Real(0);
        }
        __syncthreads();
        for (int column = 0; column < columns; column++) {
            const Real value = source(start + column);
#pragma unroll
            for (int n = 0; n < TILE_ROWS; n++) products[n] += tile[column].values[n] * value;
        }
    }
}
