// Reading a slab on the device. The constants in capitals and the records `Block`, `Slab` and
// `Densities` are written in front of this file by lsfock_gpu/gpu/kernels.py.

#include "warp.cuh"

// Where one panel's rows in one tile start, as running totals. The next record says where they end.
struct Segment {
    u32 rows, bits, nonzero;
};

__device__ inline const u16* tiles_of(const Block& block) {
    return reinterpret_cast<const u16*>(block.index);
}

__device__ inline const Segment* segments_of(const Slab& slab, const Block& block) {
    return reinterpret_cast<const Segment*>(block.index + 4ull * slab.tiles);
}

__device__ inline const u16* headers_of(const Slab& slab, const Block& block) {
    return reinterpret_cast<const u16*>(segments_of(slab, block) + slab.panels * slab.tiles + 1);
}

__device__ inline bool is_high(int magnitude, u32 header) {
    return magnitude == 0 && ((header >> CODE_SHIFT) & 15) >= FIRST_HIGH_CODE;
}

__device__ inline u32 row_width(int magnitude, u32 header) {
    const u32 code = (header >> CODE_SHIFT) & 15;
    if (is_high(magnitude, header)) return (HIGH_WIDTHS >> 8 * (code - FIRST_HIGH_CODE)) & 255;
    return ((LEAST_WIDTHS >> 8 * magnitude) & 255) + code;
}

__device__ inline float row_scale(int magnitude, u32 header) {
    const u32 halvings = header >> HALVINGS_SHIFT;
    const float weight = halvings == 0 ? 1.0f : halvings == 1 ? 0.5f : halvings == 2 ? 0.25f : 0.0f;
    return is_high(magnitude, header) ? weight * float(1 << HIGH_SHIFT) : weight;
}

// The signed field at `bit` of this lane's stream. A warp's two loads are 128 bytes each.
__device__ inline int unpack(const u32* words, u32 bit, u32 width, int lane) {
    const u32* row = words + (bit & ~31u) + lane;
    return int(__funnelshift_l(__ldg(row + WIDTH), __ldg(row), bit)) >> (32 - width);
}
