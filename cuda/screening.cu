// Which blocks matter, and in which precision. The rules are those of integrals/direct.py, sweep.py
// and engine.py. A warp judges a batch with the pairs of a tile, and lists what is to be computed.
#include "warp.cuh"
#include "pairs.cuh"
#include "hermite tables"

// As in integrals/bounds.py.
struct Extents {
    const float *schwarz, *sphere, *moments;
};

struct Screen {
    Pairs pairs;
    Extents of_pairs, of_tiles;
    const int *tile_starts, *tile_pairs, *tile_domains;
    const unsigned char* far;  // bits [batch, batch / 8], or null
    Item* items;
    const int* list_starts;  // [ket order, single or double]
    int* counts;             // likewise
    int far_bytes, sweep_far, orders;
    int raised;  // the order of the derivatives
    float cutoff;
};

struct Bra {
    int number;
    Batch batch;
    Pair pair;
    float schwarz, sphere[4];
    const float* moments;
};

__device__ inline Bra load_bra(const Screen& screen, int number) {
    const Batch batch = screen.pairs.batches[number];
    const int own = min(batch.first + own_lane(), batch.end - 1);
    const Extents& extents = screen.of_pairs;
    const float* sphere = extents.sphere + 4 * own;
    return {number, batch, screen.pairs.pairs[own], extents.schwarz[own],
            {sphere[0], sphere[1], sphere[2], sphere[3]}, extents.moments + i64(screen.orders) * own};
}

// On this lane's integrals with anything that an item covers.
__device__ inline float bound(const Screen& screen, const Bra& bra, const Extents& extents, int item,
                              int orders) {
    const float *sphere = extents.sphere + 4 * item, *moments = extents.moments + i64(screen.orders) * item;
    const float x = bra.sphere[0] - sphere[0], y = bra.sphere[1] - sphere[1], z = bra.sphere[2] - sphere[2];
    const float gap = sqrt(x * x + y * y + z * z) * (1 - 1e-5f) - bra.sphere[3] - sphere[3];
    const float schwarz = bra.schwarz * extents.schwarz[item];
    if (gap < 1e-3f) return schwarz;
    const float inverse = 1 / gap;
    float own = 0, other = 0;
    for (int n = orders - 1; n >= 0; n--)
        own = own * inverse + bra.moments[n], other = other * inverse + moments[n];
    return fmin(own * other * inverse, schwarz);
}

// `both_ways` also takes the pairs of later batches.
__device__ inline bool is_swept(const Screen& screen, const Bra& bra, int other, bool both_ways) {
    if (other > bra.number && !both_ways) return false;
    if (!screen.far) return true;
    const int high = max(other, bra.number), low = min(other, bra.number);
    return (screen.far[i64(high) * screen.far_bytes + low / 8] >> low % 8 & 1) == screen.sweep_far;
}

// For one lane to call. Weak layers go to single precision, and the weakest are dropped.
__device__ inline void list_block(const Screen& screen, const Bra& bra, int number, float tolerance,
                                  u32 place) {
    const Pair& ket = screen.pairs.pairs[number];
    const int order = bra.pair.order + ket.order + screen.raised;
    const float tail = screen.pairs.tails[ket.first_primitive];
    const float dropped = float(DROPPED_SHARE) * tolerance / bra.batch.depth;
    const float* strengths = screen.pairs.layer_strengths + bra.batch.first_layer;
    const float* tails = screen.pairs.layer_tails + bra.batch.first_layer;
    int end = bra.batch.depth;
    while (end && strengths[end - 1] * tail <= dropped) end--;
    int strong = end;
    if (bra.batch.least_spread + ket.least_spread > SINGLE_SPREAD[order])
        while (strong && tails[strong - 1] * tail * SINGLE_ERROR[order] <= float(SINGLE_SHARE) * tolerance)
            strong--;
    for (int is_double = 0; is_double < 2; is_double++) {
        const int first = is_double ? 0 : strong, stop = is_double ? strong : end;
        const int list = 2 * ket.order + is_double;
        if (first == stop) continue;
        Item* item = screen.items + screen.list_starts[list] + atomicAdd(screen.counts + list, 1);
        *item = {bra.number, number, first, stop, dropped, place};
    }
}

struct Peaks {
    Pairs pairs;
    const double* matrices;
    const int *site_starts, *site_domain;
    float *by_site, *by_domain;  // [site, site], and zeros as [domain, site]
    int sites, stack;
};

// The largest |element| between two sites, and between a site and a domain.
extern "C" __global__ void find_peaks(const __grid_constant__ Peaks job) {
    const i64 size = job.pairs.size;
    for (i64 n = own_thread(); n < i64(job.sites) * job.sites; n += all_threads()) {
        const int a = n / job.sites, b = n % job.sites;
        float peak = 0;
        for (const double* dm = job.matrices; dm < job.matrices + job.stack * size * size; dm += size * size)
            for (int i = job.site_starts[a]; i < job.site_starts[a + 1]; i++)
                for (int j = job.site_starts[b]; j < job.site_starts[b + 1]; j++)
                    peak = fmax(peak, fabs(float(dm[job.pairs.functions[i] * size + job.pairs.functions[j]])));
        job.by_site[n] = peak;
        atomic_raise(job.by_domain + i64(job.site_domain[a]) * job.sites + b, peak);
    }
}

// An integral's weight is `linear` times one density, or `quadratic` times two.
struct Weighing {
    Screen screen;
    const int* batches;
    const float *by_site, *by_domain;
    int batch_count, tiles, sites, both_ways;
    float linear, quadratic;
};

__device__ inline float weight(const Weighing& job, const Bra& bra, const float* peaks, int c, int d) {
    const float *with_c = peaks + i64(c) * job.sites, *with_d = peaks + i64(d) * job.sites;
    const float ac = with_c[bra.pair.a], bc = with_c[bra.pair.b];
    const float ad = with_d[bra.pair.a], bd = with_d[bra.pair.b];
    return fmax(job.linear * fmax(fmax(ac, bd), fmax(ad, bc)), job.quadratic * (ac * bd + ad * bc));
}

// For a direct pass.
extern "C" __global__ void list_weighed(const __grid_constant__ Weighing job) {
    const Screen& screen = job.screen;
    for (i64 task = own_warp(); task < i64(job.batch_count) * job.tiles; task += all_warps()) {
        const Bra bra = load_bra(screen, job.batches[task / job.tiles]);
        const int tile = task % job.tiles, *domains = screen.tile_domains + 2 * tile;
        const float most = weight(job, bra, job.by_domain, domains[0], domains[1]);
        const float size = most * bound(screen, bra, screen.of_tiles, tile, screen.orders);
        if (!__any_sync(EVERY_LANE, size >= screen.cutoff)) continue;
        for (int n = screen.tile_starts[tile]; n < screen.tile_starts[tile + 1]; n++) {
            const int number = screen.tile_pairs[n];
            const Pair& ket = screen.pairs.pairs[number];
            if (!is_swept(screen, bra, ket.batch, job.both_ways)) continue;
            const float own = weight(job, bra, job.by_site, ket.a, ket.b);
            const int orders = max(bra.pair.order, ket.order) + 1;
            const float reach = own * bound(screen, bra, screen.of_pairs, number, orders);
            if (!__any_sync(EVERY_LANE, reach >= screen.cutoff)) continue;
            const float largest = warp_max(own);
            if (own_lane() == 0) list_block(screen, bra, number, screen.cutoff / largest, 0);
        }
    }
}

#include "visits.cuh"

struct Placing {
    Screen screen;
    const Visit* visits;
    u32* places;
    u64* rows;  // that have been given out
    int visit_count;
    float tolerance;
};

// For a store: each block that may reach the cutoff is given rows to be written to.
extern "C" __global__ void list_placed(const __grid_constant__ Placing job) {
    const Screen& screen = job.screen;
    for (int task = own_warp(); task < job.visit_count; task += all_warps()) {
        const Visit visit = job.visits[task];
        const Bra bra = load_bra(screen, visit.batch);
        u32* place = job.places + visit.first_place;
        for (int n = screen.tile_starts[visit.tile]; n < screen.tile_starts[visit.tile + 1]; n++, place++) {
            const int number = screen.tile_pairs[n];
            const Pair& ket = screen.pairs.pairs[number];
            const int orders = max(bra.pair.order, ket.order) + 1;
            const bool matters = is_swept(screen, bra, ket.batch, false) &&
                __any_sync(EVERY_LANE, bound(screen, bra, screen.of_pairs, number, orders) >= screen.cutoff);
            if (own_lane()) continue;
            *place = matters ? u32(atomicAdd(job.rows, u64(visit.panels * ket.rows * ket.columns))) : NOWHERE;
            if (matters) list_block(screen, bra, number, job.tolerance, *place);
        }
    }
}
