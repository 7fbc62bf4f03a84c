// The checks that stand between stored bytes and the kernels that trust them.
#include "format.cuh"

__device__ inline u64 checksum_term(u64 word, u64 n) {
    const u64 x = word ^ ((n + 1) * CHECKSUM_STEP);
    return (x & 0xffffffffu) * (x >> 32) + x;
}

// sums[slab, class] += this thread block's share of a block's checksum (see store/checks.py).
// Grid: (any, CLASSES, slabs).
extern "C" __global__ void checksum(const Slab* slabs, u64* sums) {
    const Block& block = slabs[blockIdx.z].blocks[blockIdx.y];
    const u64* words = reinterpret_cast<const u64*>(block.words);
    const u64 stride = u64(gridDim.x) * blockDim.x;
    u64 total = 0;
    for (u64 n = u64(blockIdx.x) * blockDim.x + threadIdx.x; n < block.size / 8; n += stride)
        total += checksum_term(words[n], n);
    total = warp_sum(total);
    if (threadIdx.x % WIDTH == 0 && total) atomicAdd(sums + blockIdx.z * CLASSES + blockIdx.y, total);
}

// unsound[slab's number] = 1 if an inflated index, padded with zeros, has another checksum than the
// CPU found. expected is [slab, class, (bytes, checksum)]. One warp works. Grid: (1, CLASSES, slabs).
extern "C" __global__ void check_inflated(const Slab* slabs, const u64* expected, u32* unsound) {
    const Slab& slab = slabs[blockIdx.z];
    const Block& block = slab.blocks[blockIdx.y];
    const u64* own = expected + 2 * (blockIdx.z * CLASSES + blockIdx.y);
    if (!block.size || !own[0] || threadIdx.x >= WIDTH) return;
    const u64* words = reinterpret_cast<const u64*>(block.index);
    const u64 padded = (own[0] + CHECKSUM_BYTES - 1) / CHECKSUM_BYTES * CHECKSUM_BYTES;
    u64 total = 0;
    for (u64 n = threadIdx.x; n < padded / 8; n += WIDTH)
        total += checksum_term(8 * n < own[0] ? words[n] : 0, n);
    if (warp_sum(total) != own[1]) unsound[slab.number] = 1;
}

// unsound[slab's number] = 1 if an inflated index leads outside its block. A warp takes a segment.
// Grid: (any, CLASSES, slabs).
extern "C" __global__ void check_index(const Slab* slabs, u32 domains, u32* unsound) {
    const Slab& slab = slabs[blockIdx.z];
    const Block& block = slab.blocks[blockIdx.y];
    if (!block.size) return;
    const u32 thread = blockIdx.x * blockDim.x + threadIdx.x, threads = gridDim.x * blockDim.x;
    const u32 count = slab.panels * slab.tiles;
    const Segment* segments = segments_of(slab, block);
    const u16 *tiles = tiles_of(block), *headers = headers_of(slab, block);

    bool sound = segments[count].rows == block.rows &&
                 segments[count].bits <= 32ull * (block.word_rows - 1);
    for (u32 t = thread; t < slab.tiles; t += threads)
        sound &= tiles[2 * t] < domains && tiles[2 * t + 1] <= tiles[2 * t];
    for (u32 n = thread / WIDTH; n < count; n += threads / WIDTH) {
        const Segment start = segments[n], end = segments[n + 1];
        if (start.rows > end.rows || end.rows > block.rows || end.rows - start.rows > SEGMENT_ROWS) {
            sound = false;
            continue;
        }
        u32 bits = 0;
        for (u32 row = start.rows + thread % WIDTH; row < end.rows; row += WIDTH)
            bits += row_width(blockIdx.y, headers[row]);
        sound &= u64(start.bits) + warp_sum(bits) == end.bits;
    }
    if (!sound) unsound[slab.number] = 1;
}
