// Round the rows that integrals.cu has written, and pack them as store/packing.py does. A warp takes a
// segment. `count_rows` measures all of them, the host lays the slabs out, and `pack_rows` fills them.
#include "format.cuh"
#include "pairs.cuh"
#include "visits.cuh"

// One class of one slab. All three are null if it has no rows.
struct Target {
    u32* words;
    u16 *tiles, *headers;
};

struct Packing {
    Pairs pairs;
    const Visit* visits;
    const int* segment_visit;
    const int *tile_starts, *tile_pairs, *tile_domains;
    const u32* places;
    const int* lanes;  // [panel, lane]: where in a ket function pair's rows each lane is
    const double* rows;
    Segment* totals;        // [segment, class]: its own when counted, and of those before it when packed
    const Target* targets;  // [slab, class]
    const int* kept;        // [visit]: its place among its slab's tiles, or -1 if it has no rows
    const int* slab_tiles;
    int segments;
};

// The lane with a class's number keeps its totals.
template <bool PACKS>
struct Streams {
    Segment own;
    const Target* targets;

    __device__ __forceinline__ void append(int magnitude, u32 header, int value, u32 width, u32 nonzero) {
        if (PACKS) {
            const Target target = targets[magnitude];
            const u32 row = __shfl_sync(EVERY_LANE, own.rows, magnitude);
            const u32 bit = __shfl_sync(EVERY_LANE, own.bits, magnitude);
            const u32 field = u32(value) << (32 - width), shift = bit % 32;
            // The words at a segment's ends are shared with its neighbours.
            u32* word = target.words + (bit - shift) + own_lane();
            atomicOr(word, field >> shift);
            if (shift + width > 32) atomicOr(word + WIDTH, field << (32 - shift));
            if (own_lane() == 0) target.headers[row] = header;
        }
        if (own_lane() == magnitude) own.rows++, own.bits += width, own.nonzero += nonzero;
    }

    __device__ __forceinline__ static u32 width_of(i64 value) {
        return warp_max(65 - __clzll(value ^ (value >> 63)));
    }

    __device__ __forceinline__ void add(u32 header, i64 value) {
        const u32 nonzero = __popc(__ballot_sync(EVERY_LANE, value != 0));
        if (!nonzero) return;
        u32 width = width_of(value);
        if (width > 32) {
            const i64 high = (value + (1 << (HIGH_SHIFT - 1))) >> HIGH_SHIFT;
            const u32 needed = width_of(high);
            u32 code = FIRST_HIGH_CODE;
            while (code < 15 && row_width(0, code << CODE_SHIFT) < needed) code++;
            append(0, header | code << CODE_SHIFT, int(high), row_width(0, code << CODE_SHIFT), 0);
            value -= high * (1 << HIGH_SHIFT), width = HIGH_SHIFT + 1;
        }
        int magnitude = 0;
        while (width < row_width(magnitude, 0)) magnitude++;
        append(magnitude, header | (width - row_width(magnitude, 0)) << CODE_SHIFT, int(value), width, nonzero);
    }
};

template <bool PACKS>
__device__ __forceinline__ void sweep(const Packing& job, const Visit& visit, int panel, Streams<PACKS>& streams) {
    const int own = job.lanes[WIDTH * (visit.first_panel + panel) + own_lane()];
    const u32* place = job.places + visit.first_place;
    for (int n = job.tile_starts[visit.tile]; n < job.tile_starts[visit.tile + 1]; n++, place++) {
        if (*place == NOWHERE) continue;
        const Pair ket = job.pairs.pairs[job.tile_pairs[n]];
        const bool swapped = ket.slot_a / WIDTH < ket.slot_b / WIDTH;
        for (int cd = 0; cd < ket.rows * ket.columns; cd++) {
            const int c = ket.slot_a + cd / ket.columns, d = ket.slot_b + cd % ket.columns;
            if (ket.a == ket.b && c < d) continue;
            const u32 k = (swapped ? d : c) % WIDTH, l = (swapped ? c : d) % WIDTH;
            const u32 halvings = (ket.batch == visit.batch) + (c == d);
            const double value = job.rows[WIDTH * (i64(*place) + cd * visit.panels) + own];
            streams.add(l | k << LOCAL_BITS | halvings << HALVINGS_SHIFT, llrint(value));
        }
    }
}

extern "C" __global__ void count_rows(const __grid_constant__ Packing job) {
    for (int segment = own_warp(); segment < job.segments; segment += all_warps()) {
        const Visit visit = job.visits[job.segment_visit[segment]];
        Streams<false> streams = {};
        sweep(job, visit, segment - visit.first_segment, streams);
        if (own_lane() < CLASSES) job.totals[i64(segment) * CLASSES + own_lane()] = streams.own;
    }
}

// Into zeros. Each segment also writes its end into the index, and the first panel its tile.
extern "C" __global__ void pack_rows(const __grid_constant__ Packing job) {
    for (int segment = own_warp(); segment < job.segments; segment += all_warps()) {
        const int number = job.segment_visit[segment], tile = job.kept[number], lane = own_lane();
        if (tile < 0) continue;
        const Visit visit = job.visits[number];
        const int panel = segment - visit.first_segment, tiles = job.slab_tiles[visit.slab];
        Streams<true> streams = {job.totals[i64(segment) * CLASSES + lane % CLASSES], job.targets + visit.slab * CLASSES};
        sweep(job, visit, panel, streams);
        u16* index = lane < CLASSES ? streams.targets[lane].tiles : nullptr;
        if (!index) continue;
        reinterpret_cast<Segment*>(index + 2 * tiles)[panel * tiles + tile + 1] = streams.own;
        for (int n = 0; n < 2 * (panel == 0); n++) index[2 * tile + n] = job.tile_domains[2 * visit.tile + n];
    }
}
