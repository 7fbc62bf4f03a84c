// Becke's weights and their change when the atoms move, as in xc/becke.py and xc/moving_weights.py.
// A point's weight is its volume times P[owner] / sum of P, where P[i] is the product of s(mu[i, j]).
#include "warp.cuh"

struct Cells {
    const double *positions, *inverse_distance, *adjustment;  // [atom, axis], and twice [atom, atom]
    const int* order;      // [atom, atom]: the nearest first
    const double* points;  // [axis, point]
    const int* owner;
    double* numbers;   // [point]: volumes that become weights, or energies
    double* gradient;  // [atom, axis]
    double tolerance;
    int atoms, count, stratmann;
};

struct Point {
    const Cells& job;
    double at[3];
    int nearest;

    __device__ __forceinline__ Point(const Cells& job, i64 n) : job(job), nearest(0) {
        for (int axis = 0; axis < 3; axis++) at[axis] = job.points[axis * i64(job.count) + n];
        double least = 1e300;
        for (int atom = 0; atom < job.atoms; atom++)
            if (squared(atom) < least) least = squared(atom), nearest = atom;
    }
    __device__ __forceinline__ double apart(int atom, int axis) const { return job.positions[3 * atom + axis] - at[axis]; }
    __device__ __forceinline__ double squared(int atom) const {
        return apart(atom, 0) * apart(atom, 0) + apart(atom, 1) * apart(atom, 1) + apart(atom, 2) * apart(atom, 2);
    }
    __device__ __forceinline__ double distance(int atom) const { return sqrt(squared(atom) + 1e-40); }
    __device__ __forceinline__ int in_turn(int turn) const { return job.order[i64(nearest) * job.atoms + turn]; }
};

// s, and its slope by mu.
__device__ __forceinline__ double cell_step(const Cells& job, double mu, double adjustment, double& slope) {
    double nu = mu + (1 - mu * mu) * adjustment;
    slope = (2 * mu * adjustment - 1) / 2;
    if (job.stratmann) {
        const double x = fmin(fmax(nu * (1 / STRATMANN_EDGE), -1.0), 1.0), square = x * x, rest = 1 - square;
        slope *= rest * rest * rest * (35 / 16.0 / STRATMANN_EDGE);
        return 0.5 - x * (square * (square * (square * -5 + 21) - 35) + 35) / 32;
    }
    for (int n = 0; n < 3; n++) slope *= 1.5 - 1.5 * nu * nu, nu *= 1.5 - 0.5 * nu * nu;
    return 0.5 - nu / 2;
}

// P[i], or 0 once it is below `floor`. The nearest atoms come first, and end most products at once.
__device__ __forceinline__ double cell_product(const Point& point, int i, double floor) {
    const Cells& job = point.job;
    const double own = point.distance(i);
    double product = 1, slope;
    for (int turn = 0; turn < job.atoms && product > floor; turn++) {
        const int j = point.in_turn(turn);
        const i64 pair = i64(i) * job.atoms + j;
        if (j != i)
            product *= cell_step(job, (own - point.distance(j)) * job.inverse_distance[pair], job.adjustment[pair], slope);
    }
    return product > floor ? product : 0;
}

// A product below `share` of the sum so far is left out.
__device__ __forceinline__ double sum_of_products(const Point& point, double share) {
    double total = 0;
    for (int turn = 0; turn < point.job.atoms; turn++) total += cell_product(point, point.in_turn(turn), total * share);
    return fmax(total, 1e-300);
}

extern "C" __global__ void weigh(const __grid_constant__ Cells job) {
    for (i64 n = own_thread(); n < job.count; n += all_threads()) {
        const Point point(job, n);
        const double own = cell_product(point, job.owner[n], 0);
        job.numbers[n] *= own ? own / sum_of_products(point, job.tolerance / fmax(fabs(job.numbers[n]), 1e-3)) : 0;
    }
}

__device__ __forceinline__ void add_force(const Cells& job, int atom, const double (&force)[3]) {
    for (int axis = 0; axis < 3; axis++) {
        const double total = warp_sum(force[axis]);
        if (own_lane() == 0 && total != 0) atomicAdd(job.gradient + 3 * atom + axis, total);
    }
}

// gradient += energy (ln P[owner]' - sum of P[i] ln P[i]' / sum of P). The owner takes the opposite of
// what all the atoms feel, since its points move with it.
extern "C" __global__ void weight_forces(const __grid_constant__ Cells job) {
    for (i64 first = i64(own_warp()) * WIDTH; first < job.count; first += all_threads()) {
        const i64 n = min(first + own_lane(), i64(job.count) - 1);
        const double energy = first + own_lane() < job.count ? job.numbers[n] : 0;
        if (!__any_sync(EVERY_LANE, fabs(energy) >= job.tolerance)) continue;
        const Point point(job, n);
        const int owner = job.owner[n];
        const double least = job.tolerance / fmax(fabs(energy), job.tolerance), total = sum_of_products(point, least);
        double felt[3] = {};
        for (int i = 0; i < job.atoms; i++) {
            const double factor = energy * ((i == owner) - cell_product(point, i, total * least) / total);
            if (!__any_sync(EVERY_LANE, factor != 0)) continue;
            const double own = point.distance(i);
            double on_i[3] = {};
            for (int j = 0; j < job.atoms; j++) {
                if (j == i) continue;
                const i64 pair = i64(i) * job.atoms + j;
                const double other = point.distance(j), inverse = job.inverse_distance[pair], mu = (own - other) * inverse;
                double slope, on_j[3];
                const double step = cell_step(job, mu, job.adjustment[pair], slope);
                slope = step > 1e-14 ? factor * inverse * slope / step : 0;
                for (int axis = 0; axis < 3; axis++) {
                    const double along = mu * inverse * (job.positions[3 * i + axis] - job.positions[3 * j + axis]);
                    on_i[axis] += slope * (point.apart(i, axis) / own - along);
                    on_j[axis] = slope * (along - point.apart(j, axis) / other);
                    felt[axis] += on_j[axis];
                }
                add_force(job, j, on_j);
            }
            add_force(job, i, on_i);
            for (int axis = 0; axis < 3; axis++) felt[axis] += on_i[axis];
        }
        for (int axis = 0; axis < 3; axis++)
            if (felt[axis] != 0) atomicAdd(job.gradient + 3 * owner + axis, -felt[axis]);
    }
}
