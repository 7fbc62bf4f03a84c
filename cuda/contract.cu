// Contract slabs with densities; cpu/contraction.py states the formulas.
//
// A thread block takes one panel and a run of tiles, a warp takes a row, and a thread takes a
// lane, so that each thread keeps one pair (i, j) throughout. Compile-time parameters:
//   REAL     float or double, for products and for the sums within a block
//   STACK    densities that share each unpacked row
//   THREADS  in a block
//   WITH_K   0 leaves out exchange, and with it all shared memory
#include "format.cuh"

typedef REAL real;
constexpr int WARPS = THREADS / WIDTH, ROWS_PER_WARP = WIDTH / WARPS;

// For each function n of a tile's two domains: D[i, n], D[j, n] and the sums k[i, n], k[j, n].
enum { D_I, D_J, K_I, K_J, NEAR_ROWS };
typedef real Near[STACK][NEAR_ROWS][WIDTH];

__device__ inline double warp_max(double value) {
#pragma unroll
    for (int step = WIDTH / 2; step; step /= 2)
        value = fmax(value, __shfl_xor_sync(EVERY_LANE, value, step));
    return value;
}

struct Lane {
    const Densities& in;
    int lane, warp;
    u32 i, j, first;  // two slots, and the first of this block's densities
    real weight;

    __device__ u64 matrix(int s) const { return u64(first + s) * in.domains * in.domains * TILE; }

    // Of element [slot, first function of domain] within a blocked matrix.
    __device__ u64 offset(u32 slot, u32 domain) const {
        return (u64(slot / WIDTH) * in.domains + domain) * TILE + slot % WIDTH * WIDTH;
    }

    __device__ u64 own_element() const { return offset(i, j / WIDTH) + j % WIDTH; }

    __device__ const real* density() const {
        return reinterpret_cast<const real*>(sizeof(real) == 4 ? in.single : in.double_);
    }

    // The largest |D[i, j]| of the panel over the whole stack, as screening judges it.
    __device__ double own_peak() const {
        const double* all = reinterpret_cast<const double*>(in.double_) + own_element();
        const double* weights = reinterpret_cast<const double*>(in.weight);
        double peak = 0;
        for (u32 d = 0; d < in.coulomb_count; d++)
            peak = fmax(peak, fabs(all[u64(d) * in.domains * in.domains * TILE]) * weights[d]);
        return warp_max(peak);
    }

    __device__ double tile_peak(u32 a, u32 b) const {
        const double* peaks = reinterpret_cast<const double*>(in.peaks);
        const double *of_i = peaks + u64(i) * in.domains, *of_j = peaks + u64(j) * in.domains;
        const double reach = warp_max(fmax(fmax(of_i[a], of_i[b]), fmax(of_j[a], of_j[b])));
        return fmax(reach, reinterpret_cast<const double*>(in.between)[a * in.domains + b]);
    }

    // Send the sums of domain `old` to global memory and load domain `next`; -1 stands for none.
    __device__ void exchange_domain(Near* near, int old, int next) const {
        double* exchange = reinterpret_cast<double*>(in.exchange);
        for (int n = warp; n < WIDTH; n += WARPS) {
#pragma unroll
            for (int s = 0; s < STACK; s++) {
                const bool present = first + s < in.stack;
#pragma unroll
                for (int end = 0; end < 2; end++) {
                    const u32 slot = end ? j : i;
                    real& sum = near[n][s][K_I + end][lane];
                    if (present && old >= 0 && sum != 0)
                        atomicAdd(exchange + matrix(s) + offset(slot, old) + n, double(sum));
                    sum = 0;
                    near[n][s][D_I + end][lane] =
                        present && next >= 0 ? weight * density()[matrix(s) + offset(slot, next) + n] : 0;
                }
            }
        }
    }
};

// Consecutive rows often share k, so its sums stay in registers until it changes.
struct HeldSums {
    int k = -1;
    real at_i[STACK] = {}, at_j[STACK] = {};

    __device__ void move_to(int next, Near* near, int lane) {
        if (next == k) return;
        if (k >= 0) {
#pragma unroll
            for (int s = 0; s < STACK; s++) {
                atomicAdd(&near[k][s][K_I][lane], at_i[s]);
                atomicAdd(&near[k][s][K_J][lane], at_j[s]);
                at_i[s] = at_j[s] = 0;
            }
        }
        k = next;
    }
};

// One segment: every warp finds where 32 rows start, then contracts its own few of them.
__device__ inline void contract_rows(const Lane& me, const Slab& slab, int magnitude,
                                     const Segment* segment, u64 tile, Near* near_a, Near* near_b,
                                     const real (&d_ij)[STACK], real (&j_ij)[STACK]) {
    const Block& block = slab.blocks[magnitude];
    const u32* words = reinterpret_cast<const u32*>(block.words);
    const u16* headers = headers_of(slab, block);
    double* coulomb = reinterpret_cast<double*>(me.in.coulomb);
    const u32 end = segment[1].rows;
    const int lane = me.lane;
    u32 bit = segment->bits;
    HeldSums held;

    for (u32 base = segment->rows; base < end; base += WIDTH) {
        const u32 own_header = base + lane < end ? headers[base + lane] : 0;
        const u32 own_width = base + lane < end ? row_width(magnitude, own_header) : 0;
        u32 through = own_width;
#pragma unroll
        for (int step = 1; step < WIDTH; step *= 2) {
            const u32 before = __shfl_up_sync(EVERY_LANE, through, step);
            if (lane >= step) through += before;
        }
        const u32 own_bit = bit + through - own_width;
        bit += __shfl_sync(EVERY_LANE, through, WIDTH - 1);

        // All loads are issued before any is used.
        u32 header[ROWS_PER_WARP];
        real value[ROWS_PER_WARP];
        const u32 first = me.warp * ROWS_PER_WARP;
        if (base + first >= end) continue;
#pragma unroll
        for (int n = 0; n < ROWS_PER_WARP; n++) {
            header[n] = __shfl_sync(EVERY_LANE, own_header, first + n);
            const u32 start = __shfl_sync(EVERY_LANE, own_bit, first + n);
            const bool exists = base + first + n < end;
            value[n] = exists ? unpack(words, start, row_width(magnitude, header[n]), lane) : 0;
        }
#pragma unroll
        for (int n = 0; n < ROWS_PER_WARP; n++) {
            if (base + first + n >= end) break;
            const real v = value[n] * row_scale(magnitude, header[n]);
            const int k = (header[n] >> LOCAL_BITS) % WIDTH, l = header[n] % WIDTH;
            if (WITH_K) held.move_to(k, near_a, lane);
#pragma unroll
            for (int s = 0; s < STACK; s++) {
                if (me.first + s < me.in.coulomb_count) {
                    const u64 element = me.matrix(s) + tile + header[n] % TILE;
                    j_ij[s] += v * __ldg(me.density() + element);
                    const real sum = warp_sum(v * d_ij[s]);
                    if (lane == 0 && sum != 0) atomicAdd(coulomb + element, double(sum));
                }
                if (WITH_K) {
                    held.at_i[s] += v * near_b[l][s][D_J][lane];
                    held.at_j[s] += v * near_b[l][s][D_I][lane];
                    atomicAdd(&near_b[l][s][K_I][lane], v * near_a[k][s][D_J][lane]);
                    atomicAdd(&near_b[l][s][K_J][lane], v * near_a[k][s][D_I][lane]);
                }
            }
        }
    }
    if (WITH_K) held.move_to(-1, near_a, lane);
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

// Classes [first_class, end_class) of `count` slabs. `slots` is [panel, (i, j), lane].
// The bounds allow 128 registers; left to itself, the compiler takes fewer and spills.
// Grid: (items, stacks), where a slab has an item for each panel and run of TILE_RUN tiles.
extern "C" __global__ void __launch_bounds__(THREADS, 512 / THREADS)
contract(const Slab* slabs, u32 count, const Densities* densities, const u32* slots,
         const u32* unsound, int first_class, int end_class, u64* used) {
    extern __shared__ double shared[];
    const Slab& slab = slab_of_item(slabs, count, blockIdx.x);
    if (unsound[slab.number]) return;
    const Densities& in = *densities;
    const u32 item = blockIdx.x - slab.first_item, panel = item % slab.panels;
    const u32 first_tile = item / slab.panels * TILE_RUN;

    const int lane = threadIdx.x % WIDTH;
    const u32* pair = slots + u64(slab.first_panel + panel) * 2 * WIDTH + lane;
    const Lane me{in, lane, int(threadIdx.x / WIDTH), pair[0], pair[WIDTH], blockIdx.y * STACK,
                  real(pair[0] == pair[WIDTH] ? 0.5 : 1)};
    Near* near_a = reinterpret_cast<Near*>(shared);
    Near* near_b = near_a + WIDTH;
    int staged_a = -1, staged_b = -1;

    real d_ij[STACK];
    double j_ij[STACK];
#pragma unroll
    for (int s = 0; s < STACK; s++) {
        const bool wanted = me.first + s < in.coulomb_count;
        d_ij[s] = wanted ? me.weight * me.density()[me.matrix(s) + me.own_element()] : 0;
        j_ij[s] = 0;
    }
    const double own_peak = me.own_peak();
    u32 integrals = 0;

    // Every branch below is taken alike by the whole thread block.
    for (u32 t = first_tile; t < first_tile + TILE_RUN && t < slab.tiles; t++) {
        for (int magnitude = first_class; magnitude < end_class; magnitude++) {
            const Block& block = slab.blocks[magnitude];
            if (!block.size) continue;
            const Segment* segment = segments_of(slab, block) + panel * slab.tiles + t;
            if (segment[0].rows == segment[1].rows) continue;
            const int a = tiles_of(block)[2 * t], b = tiles_of(block)[2 * t + 1];
            if (fmax(own_peak, me.tile_peak(a, b)) < in.limits[magnitude]) break;
            integrals += segment[1].nonzero - segment[0].nonzero;
            if (WITH_K && (a != staged_a || b != staged_b)) {
                __syncthreads();
                if (a != staged_a) me.exchange_domain(near_a, staged_a, a);
                if (b != staged_b) me.exchange_domain(near_b, staged_b, b);
                staged_a = a, staged_b = b;
                __syncthreads();
            }
            real partial[STACK] = {};
            const u64 tile = (u64(a) * in.domains + b) * TILE;
            contract_rows(me, slab, magnitude, segment, tile, near_a, near_b, d_ij, partial);
#pragma unroll
            for (int s = 0; s < STACK; s++) j_ij[s] += partial[s];
        }
    }

    if (WITH_K && staged_a >= 0) {
        __syncthreads();
        me.exchange_domain(near_a, staged_a, -1);
        me.exchange_domain(near_b, staged_b, -1);
    }
    double* coulomb = reinterpret_cast<double*>(in.coulomb) + me.own_element();
#pragma unroll
    for (int s = 0; s < STACK; s++)
        if (j_ij[s] != 0) atomicAdd(coulomb + me.matrix(s), j_ij[s] * me.weight);
    if (threadIdx.x == 0 && blockIdx.y == 0 && integrals) atomicAdd(used, u64(integrals));
}
