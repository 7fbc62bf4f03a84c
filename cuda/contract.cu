// Contract slabs with densities; cpu/contraction.py states the formulas.
//
// A thread block takes one panel and a run of tiles, a warp takes a run of rows, and a thread
// takes a lane, so that each thread keeps one pair (i, j) throughout. Compile-time parameters:
//   REAL     float or double, for products and for the sums within a block
//   STACK    densities that share each unpacked row
//   THREADS  in a block
//   BLOCKS   that should fit a multiprocessor
//   WITH_K   0 leaves out exchange, and with it nearly all shared memory
#include "format.cuh"

typedef REAL real;
constexpr int WARPS = THREADS / WIDTH;
static_assert(ROWS_AT_ONCE == 4 && TILE_RUN <= WIDTH, "");

struct alignas(2 * sizeof(real)) Ends {
    real i, j;
};

// For each function n of a domain: D[i, n], D[j, n] and the sums k[i, n], k[j, n]. A lane's place
// is lane ^ n, so that neither a row nor a column of them meets a bank twice.
struct Near {
    Ends density[STACK][WIDTH], sums[STACK][WIDTH];
};

// Shared memory has no floating-point atomics, only compare and swap: one serves both floats.
__device__ inline void add_ends(Ends* target, real i, real j) {
    if constexpr (sizeof(real) == 8) {
        atomicAdd(&target->i, i);
        atomicAdd(&target->j, j);
    } else {
        u64* bits = reinterpret_cast<u64*>(target);
        u64 seen = *bits, expected;
        do {
            expected = seen;
            const u32 low = __float_as_uint(__uint_as_float(u32(seen)) + i);
            const u32 high = __float_as_uint(__uint_as_float(u32(seen >> 32)) + j);
            seen = atomicCAS(bits, expected, u64(high) << 32 | low);
        } while (seen != expected);
    }
}

__device__ inline double warp_max(double value) {
#pragma unroll
    for (int step = WIDTH / 2; step; step /= 2)
        value = fmax(value, __shfl_xor_sync(EVERY_LANE, value, step));
    return value;
}

// Lane n gets the warp's sum of x[n % 4], by six shuffles in place of twenty.
__device__ inline real four_sums(const real (&x)[4], int lane) {
    const bool odd = lane & 1, upper = lane & 2;
    const real low = (odd ? x[1] : x[0]) + __shfl_xor_sync(EVERY_LANE, odd ? x[0] : x[1], 1);
    const real high = (odd ? x[3] : x[2]) + __shfl_xor_sync(EVERY_LANE, odd ? x[2] : x[3], 1);
    real sum = (upper ? high : low) + __shfl_xor_sync(EVERY_LANE, upper ? low : high, 2);
#pragma unroll
    for (int step = 4; step < WIDTH; step *= 2) sum += __shfl_xor_sync(EVERY_LANE, sum, step);
    return sum;
}

struct Lane {
    const Densities& in;
    int lane, warp;
    u32 i, j, first;  // two slots, and the first of this block's densities

    __device__ u64 matrix(int s) const { return u64(first + s) * in.domains * in.domains * TILE; }

    // Of element [slot, first function of domain] within a blocked matrix.
    __device__ u64 offset(u32 slot, u32 domain) const {
        return (u64(slot / WIDTH) * in.domains + domain) * TILE + slot % WIDTH * WIDTH;
    }

    __device__ u64 own_element() const { return offset(i, j / WIDTH) + j % WIDTH; }

    __device__ real density(u64 element) const {
        if constexpr (sizeof(real) == 4) return __ldg(in.single + element);
        else return __ldg(in.double_ + element);
    }

    // How many classes the tile's densities are large enough for.
    __device__ int classes_of_tile(u32 a, u32 b) const {
        const double *of_i = in.peaks + u64(i) * in.domains, *of_j = in.peaks + u64(j) * in.domains;
        double peak = fmax(fmax(of_i[a], of_i[b]), fmax(of_j[a], of_j[b]));
#pragma unroll 1
        for (u32 d = 0; d < in.coulomb_count; d++) {
            const double own = in.double_[u64(d) * in.domains * in.domains * TILE + own_element()];
            peak = fmax(peak, fabs(own) * in.weight[d]);
        }
        peak = fmax(warp_max(peak), in.between[a * in.domains + b]);
        int classes = 0;
#pragma unroll
        for (int n = 0; n < CLASSES; n++) classes += peak >= in.limits[n];
        return classes;
    }

    // Send the sums of domain `old` to global memory and load domain `next`; -1 stands for none.
    // Here a thread takes a function of the domain, so that a warp's accesses are contiguous.
    __device__ void exchange_domain(Near* near, int old, int next) const {
#pragma unroll 1
        for (int pair = warp; pair < WIDTH; pair += WARPS) {
            const u32 its_i = __shfl_sync(EVERY_LANE, i, pair), its_j = __shfl_sync(EVERY_LANE, j, pair);
            const real weight = its_i == its_j ? 0.5f : 1.0f;
#pragma unroll
            for (int s = 0; s < STACK; s++) {
                const bool present = first + s < in.stack;
                const u64 start = matrix(s) + lane;
                Ends &sums = near[lane].sums[s][pair ^ lane], loaded = {0, 0};
                if (present && old >= 0) {
                    if (sums.i != 0) atomicAdd(in.exchange + start + offset(its_i, old), double(sums.i));
                    if (sums.j != 0) atomicAdd(in.exchange + start + offset(its_j, old), double(sums.j));
                }
                if (present && next >= 0)
                    loaded = {weight * density(start + offset(its_i, next)),
                              weight * density(start + offset(its_j, next))};
                sums = {0, 0};
                near[lane].density[s][pair ^ lane] = loaded;
            }
        }
    }
};

// Consecutive rows often share k, so its densities and sums stay in registers until it changes.
struct Held {
    int k = -1;
    Ends density[STACK], sums[STACK];

    __device__ void release(Near* near, int lane) const {
#pragma unroll
        for (int s = 0; s < STACK; s++)
            if (k >= 0) add_ends(&near[k].sums[s][lane ^ k], sums[s].i, sums[s].j);
    }

    __device__ void move_to(int next, Near* near, int lane) {
        if (next == k) return;
        release(near, lane);
        k = next;
#pragma unroll
        for (int s = 0; s < STACK; s++) density[s] = near[k].density[s][lane ^ k], sums[s] = {0, 0};
    }
};

// Run `turn` of the WARPS equal runs of a segment's rows. The lanes first look up a row each.
__device__ inline void contract_rows(const Lane& me, const Slab& slab, int magnitude, int turn,
                                     const Segment* segment, u64 tile, Near* near_a, Near* near_b,
                                     const real (&d_ij)[STACK], real (&j_ij)[STACK]) {
    const int lane = me.lane;
    const u32 group = WARPS * ROWS_AT_ONCE, first_row = segment[0].rows, end_row = segment[1].rows;
    const u32 run = (end_row - first_row + group - 1) / group * ROWS_AT_ONCE;
    const u32 start = first_row + turn * run, end = start + run < end_row ? start + run : end_row;
    if (start >= end) return;
    const Block& block = slab.blocks[magnitude];
    const u32* words = reinterpret_cast<const u32*>(block.words);
    const u16* headers = headers_of(slab, block);
    u32 bit = 0;
#pragma unroll 1
    for (u32 row = first_row + lane; row < start; row += WIDTH)
        bit += row_width(magnitude, __ldg(headers + row));
    bit = segment->bits + warp_sum(bit);
    Held held;

#pragma unroll 1
    for (u32 base = start; base < end; base += WIDTH) {
        // A lane past the end repeats the last row with no weight, so the row loop never branches.
        const bool exists = base + lane < end;
        const u32 header = __ldg(headers + (exists ? base + lane : end - 1));
        const u32 width = row_width(magnitude, header);
        u32 through = exists ? width : 0;
#pragma unroll
        for (int step = 1; step < WIDTH; step *= 2) {
            const u32 before = __shfl_up_sync(EVERY_LANE, through, step);
            if (lane >= step) through += before;
        }
        const u32 own_bit = bit + through - width, own_row = header % TILE | width << 16;
        const float own_scale = exists ? row_scale(magnitude, header) : 0.0f;
        bit += __shfl_sync(EVERY_LANE, through, WIDTH - 1);
        real d_kl[STACK], j_kl[STACK] = {};
#pragma unroll
        for (int s = 0; s < STACK; s++)
            d_kl[s] = me.first + s < me.in.coulomb_count ? me.density(me.matrix(s) + tile + header % TILE) : 0;

        const int count = end - base < WIDTH ? end - base : WIDTH;
#pragma unroll 1
        for (int first = 0; first < count; first += ROWS_AT_ONCE) {
            u32 row[ROWS_AT_ONCE];
            real v[ROWS_AT_ONCE];
#pragma unroll
            for (int n = 0; n < ROWS_AT_ONCE; n++) {
                row[n] = __shfl_sync(EVERY_LANE, own_row, first + n);
                const u32 at = __shfl_sync(EVERY_LANE, own_bit, first + n);
                const real scale = __shfl_sync(EVERY_LANE, own_scale, first + n);
                v[n] = scale * real(unpack(words, at, row[n] >> 16, lane));
            }
#pragma unroll
            for (int s = 0; s < STACK; s++) {
                real products[ROWS_AT_ONCE];
#pragma unroll
                for (int n = 0; n < ROWS_AT_ONCE; n++) {
                    j_ij[s] += v[n] * __shfl_sync(EVERY_LANE, d_kl[s], first + n);
                    products[n] = v[n] * d_ij[s];
                }
                const real sum = four_sums(products, lane);
                if (lane / ROWS_AT_ONCE * ROWS_AT_ONCE == first) j_kl[s] = sum;
            }
#pragma unroll
            for (int n = 0; n < ROWS_AT_ONCE * WITH_K; n++) {
                const int l = row[n] % WIDTH;
                held.move_to(row[n] >> LOCAL_BITS & (WIDTH - 1), near_a, lane);
#pragma unroll
                for (int s = 0; s < STACK; s++) {
                    const Ends at_l = near_b[l].density[s][lane ^ l], at_k = held.density[s];
                    held.sums[s].i += v[n] * at_l.j;
                    held.sums[s].j += v[n] * at_l.i;
                    add_ends(&near_b[l].sums[s][lane ^ l], v[n] * at_k.j, v[n] * at_k.i);
                }
            }
        }
#pragma unroll
        for (int s = 0; s < STACK; s++)
            if (j_kl[s] != 0) atomicAdd(me.in.coulomb + me.matrix(s) + tile + own_row % TILE, double(j_kl[s]));
    }
    if (WITH_K) held.release(near_a, lane);
}

__device__ inline const Slab& slab_of_item(const Slab* slabs, u32 count, u32 item) {
    u32 low = 0;
    while (count - low > 1) {
        const u32 middle = (low + count) / 2;
        if (slabs[middle].first_item <= item) low = middle;
        else count = middle;
    }
    return slabs[low];
}

// Lane n gets the classes and the two domains of tile `first_tile + n`. Each is screened once.
__device__ inline u64 screen_tiles(const Lane& me, const Slab& slab, u32 first_tile, u64* room) {
    const Block* block = slab.blocks;  // each one that is present lists the slab's tiles
    while (!block->size && block < slab.blocks + CLASSES - 1) block++;
    for (u32 n = me.warp; n < TILE_RUN; n += WARPS) {
        u64 found = 0;
        if (block->size && first_tile + n < slab.tiles) {
            const u16* domains = tiles_of(*block) + 2 * (first_tile + n);
            const u32 a = domains[0], b = domains[1];
            found = u64(me.classes_of_tile(a, b)) << 32 | a << 16 | b;
        }
        if (me.lane == 0) room[n] = found;
    }
    __syncthreads();
    return room[me.lane % TILE_RUN];
}

// Classes [first_class, end_class) of `count` slabs. `slots` is [panel, (i, j), lane].
// Grid: (items, stacks), where a slab has an item for each panel and run of TILE_RUN tiles.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
contract(const Slab* slabs, u32 count, const __grid_constant__ Densities in, const u32* slots,
         const u32* unsound, int first_class, int end_class, u64* used) {
    extern __shared__ double shared[];
    const Slab& slab = slab_of_item(slabs, count, blockIdx.x);
    if (unsound[slab.number]) return;
    const u32 item = blockIdx.x - slab.first_item, panel = item % slab.panels;
    const u32 first_tile = item / slab.panels * TILE_RUN;

    const int lane = threadIdx.x % WIDTH;
    const u32* pair = slots + u64(slab.first_panel + panel) * 2 * WIDTH + lane;
    const Lane me{in, lane, int(threadIdx.x / WIDTH), pair[0], pair[WIDTH], blockIdx.y * STACK};
    const u64 screened = screen_tiles(me, slab, first_tile, reinterpret_cast<u64*>(shared));
    Near* near_a = reinterpret_cast<Near*>(shared);
    Near* near_b = near_a + WIDTH;
    int staged_a = -1, staged_b = -1;

    const real weight = me.i == me.j ? 0.5f : 1.0f;
    real d_ij[STACK];
    double j_ij[STACK] = {};
#pragma unroll
    for (int s = 0; s < STACK; s++)
        d_ij[s] = me.first + s < in.coulomb_count ? weight * me.density(me.matrix(s) + me.own_element()) : 0;
    u32 integrals = 0;

    // Every branch below is taken alike by the whole thread block.
#pragma unroll 1
    for (int n = 0; n < TILE_RUN; n++) {
        const u64 tile = __shfl_sync(EVERY_LANE, screened, n);
        const int a = u32(tile) >> 16, b = u16(tile), classes = tile >> 32;
#pragma unroll 1
        for (int magnitude = first_class; magnitude < end_class && magnitude < classes; magnitude++) {
            const Block& block = slab.blocks[magnitude];
            if (!block.size) continue;
            const Segment* segment = segments_of(slab, block) + panel * slab.tiles + first_tile + n;
            if (segment[0].rows == segment[1].rows) continue;
            integrals += segment[1].nonzero - segment[0].nonzero;
            if (WITH_K && (a != staged_a || b != staged_b)) {
                __syncthreads();
                if (a != staged_a) me.exchange_domain(near_a, staged_a, a);
                if (b != staged_b) me.exchange_domain(near_b, staged_b, b);
                staged_a = a, staged_b = b;
                __syncthreads();  // the domains are staged
            }
            // Short segments leave the last runs empty, so the warps take turns at those.
            const int turn = (me.warp + 3 * magnitude + n) % WARPS;
            real partial[STACK] = {};
            contract_rows(me, slab, magnitude, turn, segment, (u64(a) * in.domains + b) * TILE,
                          near_a, near_b, d_ij, partial);
#pragma unroll
            for (int s = 0; s < STACK; s++) j_ij[s] += partial[s];
        }
    }

    if (WITH_K && staged_a >= 0) {
        __syncthreads();
        me.exchange_domain(near_a, staged_a, -1);
        me.exchange_domain(near_b, staged_b, -1);
    }
#pragma unroll
    for (int s = 0; s < STACK; s++)
        if (j_ij[s] != 0) atomicAdd(in.coulomb + me.matrix(s) + me.own_element(), j_ij[s] * weight);
    if (threadIdx.x == 0 && blockIdx.y == 0 && integrals) atomicAdd(used, u64(integrals));
}
