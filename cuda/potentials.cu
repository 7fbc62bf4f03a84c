// The J engine: potential[p, h] += sum over clouds q and e of R[h + e] charge[q, e], in hartree.
// A cloud is a primitive pair, an auxiliary primitive or a point. The rules are those of coulomb/lanes.py.
#include "hermite.cuh"

// Up to 32 clouds of one order and batch, alike in strength.
struct Group {
    int batch;
    float strength, least_spread;
};

struct Clouds {
    const Centre* centres;
    const float *strengths, *least_spreads;
    const float* norms;  // the root of each one's self-repulsion
    const i64* first;    // of each one's numbers, if there were one matrix
    const Group* groups;
    const int* members;  // [group, lane], or -1
    const float* group_norms;
    int first_group, end_group;
};

struct Potentials {
    Engine engine;
    Clouds bras, kets;
    const Real* charges;       // [cloud, matrix, hermite]
    double* potentials;        // likewise
    const unsigned char* far;  // bits [batch, batch / 8] of what is left out, or null
    int far_bytes, matrices, slices;
    float cutoff, of_energy;
};

// Those of a group whose bit is set.
struct Chosen {
    const Potentials& job;
    const int* members;
    unsigned left;
    int matrix, cloud;
    __device__ __forceinline__ bool next() {
        if (!left) return false;
        cloud = members[__ffs(left) - 1], left &= left - 1;
        return true;
    }
    __device__ __forceinline__ Centre centre() const { return job.kets.centres[cloud]; }
    __device__ __forceinline__ const Real* charges() const {
        return job.charges + job.matrices * job.kets.first[cloud] + matrix * hermite_count(ket_order(job.engine));
    }
};

// Each precision has its own kernel, and both must judge a term alike. So no product here is added to
// anything: a compiler might fuse the two in only one of them.
__device__ __forceinline__ float term_size(float strength, float norm, float ket_strength, float ket_norm,
                                           float of_energy) {
    return fmax(fmax(strength, norm * of_energy) * ket_norm, norm * ket_strength);
}

__device__ __forceinline__ bool is_far(const Potentials& job, int one, int other) {
    const int high = max(one, other), low = min(one, other);
    return job.far && job.far[i64(high) * job.far_bytes + low / 8] >> low % 8 & 1;
}

// Whether this kernel is to add a term between these bras and a cloud, or a group's strongest.
__device__ __forceinline__ bool is_ours(const Potentials& job, const Group& bras, float norm, float ket_strength,
                                        float ket_norm, float least_spread, bool is_group) {
    const int order = bra_order(job.engine) + ket_order(job.engine);
    if (term_size(bras.strength, norm, ket_strength, ket_norm, job.of_energy) < job.cutoff) return false;
    const float size = term_size(bras.strength, norm, ket_strength, ket_norm, job.of_energy * float(ROUNDING_SHARE));
    const bool needs_double =
        size * SINGLE_ERROR[order] > job.cutoff || !(bras.least_spread + least_spread > SINGLE_SPREAD[order]);
    return SINGLE ? is_group || !needs_double : needs_double;
}

// A task is a group of bras and a matrix, with every `slices`-th group of kets.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 2) potentials(const __grid_constant__ Potentials job) {
    const Clouds &bras = job.bras, &kets = job.kets;
    const int hermites = hermite_count(bra_order(job.engine)), lane = own_lane();
    const Column<Real> half = room_of(job.engine);
    const Column<double> sums = {reinterpret_cast<double*>(&half[job.engine.own_rows] - lane) + lane};
    const int tasks = (bras.end_group - bras.first_group) * job.matrices * job.slices;
    for (int task = own_warp(); task < tasks; task += all_warps()) {
        const int slice = task % job.slices, matrix = task / job.slices % job.matrices;
        const int number = bras.first_group + task / job.slices / job.matrices;
        const Group group = bras.groups[number];
        const float norm = bras.group_norms[number];
        const int own = bras.members[WIDTH * number + lane];
        const Centre centre = bras.centres[own < 0 ? bras.members[WIDTH * number] : own];
        bool has_sums = false;
        for (int first = kets.first_group + slice; first < kets.end_group; first += WIDTH * job.slices) {
            const int judged = first + lane * job.slices;
            bool matters = judged < kets.end_group;
            if (matters) {
                const Group other = kets.groups[judged];
                matters = is_ours(job, group, norm, other.strength, kets.group_norms[judged], other.least_spread, true) &&
                          !is_far(job, group.batch, other.batch);
            }
            for (unsigned left = __ballot_sync(EVERY_LANE, matters); left; left &= left - 1) {
                const int* members = kets.members + WIDTH * (first + (__ffs(left) - 1) * job.slices);
                const int q = members[lane];
                const unsigned chosen = __ballot_sync(
                    EVERY_LANE,
                    q >= 0 && is_ours(job, group, norm, kets.strengths[q], kets.norms[q], kets.least_spreads[q], false));
                if (!chosen || own < 0) continue;
                sum_over_kets(job.engine, centre, Chosen{job, members, chosen, matrix, 0}, 1, half);
                // Long sums in single precision would lose their last terms.
                for (int h = 0; h < hermites; h++) sums[h] = (has_sums ? sums[h] : 0.0) + half[h];
                has_sums = true;
            }
        }
        if (!has_sums) continue;
        double* out = job.potentials + job.matrices * bras.first[own] + matrix * hermites;
        for (int h = 0; h < hermites; h++) atomicAdd(out + h, sums[h]);
    }
}
