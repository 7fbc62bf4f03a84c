// What the lanes of a warp do together. All 32 must make the same calls.

constexpr unsigned EVERY_LANE = 0xffffffffu;

__device__ inline int own_lane() { return threadIdx.x % WIDTH; }

// Along the grid's x. A kernel's warps take its tasks in turn, so any launch size will do.
__device__ inline int own_warp() { return blockIdx.x * (blockDim.x / WIDTH) + threadIdx.x / WIDTH; }
__device__ inline int all_warps() { return gridDim.x * (blockDim.x / WIDTH); }
__device__ inline i64 own_thread() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline i64 all_threads() { return i64(gridDim.x) * blockDim.x; }

template <typename Number>
__device__ inline Number warp_sum(Number value) {
#pragma unroll
    for (int step = WIDTH / 2; step; step /= 2) value += __shfl_xor_sync(EVERY_LANE, value, step);
    return value;
}

template <typename Number>
__device__ inline Number warp_max(Number value) {
#pragma unroll
    for (int step = WIDTH / 2; step; step /= 2) {
        const Number other = __shfl_xor_sync(EVERY_LANE, value, step);
        value = other > value ? other : value;
    }
    return value;
}

// For floats that are not negative, whose bits are in the order of their values.
__device__ inline void atomic_raise(float* peak, float value) {
    if (value > *peak) atomicMax(reinterpret_cast<unsigned*>(peak), __float_as_uint(value));
}
