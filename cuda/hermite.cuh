// The one sum that all two-electron kernels rest on, in atomic units. Each lane has a bra primitive
// at P, and the warp shares some ket primitives q at Q, each with RUN sets of Hermite charges:
//
//   half[h, n] = 2 pi^2.5 sum over q and e of (-1)^e charge[q, n, e] R[h + e](P - Q).
//
// With UNROLLED, offload/generator.py writes it out for one class: the orders BRA and KET. Otherwise
// it goes by tables, for any class. `Real` is the precision.
#include "warp.cuh"
#include "hermite tables"

extern __shared__ double shared[];

// A primitive's 1 / exponent and centre. In single precision, what rounding left of the centre follows.
struct alignas(16) Centre {
    Real values[32 / sizeof(Real)];
};

// Each warp's room is rows of 32 numbers, of which a lane has one. Sizes and places are in rows.
struct Engine {
    const Real* boys;
    Real* rooms;  // or null, if they are in shared memory
    double blur;  // 1 / omega^2, or 0 for the plain 1 / r
    int short_range, bra, ket, room, own_rows, table_rows;
};

template <typename Number>
struct Column {
    Number* first;
    __device__ __forceinline__ Number& operator[](int row) const { return first[WIDTH * row]; }
    __device__ __forceinline__ Column operator+(int rows) const { return {first + WIDTH * rows}; }
};

#if UNROLLED
__device__ __forceinline__ int bra_order(const Engine&) { return BRA; }
__device__ __forceinline__ int ket_order(const Engine&) { return KET; }
#else
__device__ __forceinline__ int bra_order(const Engine& engine) { return engine.bra; }
__device__ __forceinline__ int ket_order(const Engine& engine) { return engine.ket; }
#endif

__device__ __forceinline__ int hermite_count(int order) {
    return (order + 1) * (order + 2) * (order + 3) / 6;
}

// It starts with `half`.
__device__ __forceinline__ Column<Real> room_of(const Engine& engine) {
    Real* first = reinterpret_cast<Real*>(shared) + threadIdx.x / WIDTH * engine.room * WIDTH;
    if (!UNROLLED && engine.rooms) first = engine.rooms + i64(own_warp()) * engine.room * WIDTH;
    return {first + own_lane()};
}

struct Apart {
    Real spread, x, y, z;
};

__device__ __forceinline__ Apart separation(const Centre& bra, const Centre& ket) {
    const Real *p = bra.values, *q = ket.values;
    Apart apart = {p[0] + q[0], p[1] - q[1], p[2] - q[2], p[3] - q[3]};
#if SINGLE
    apart.x += p[5] - q[5], apart.y += p[6] - q[6], apart.z += p[7] - q[7];
#endif
    return apart;
}

// seeds[n] = 2 pi^2.5 sqrt(alpha) (-2 alpha)^n F_n(alpha R^2), as in integrals/primitive_coulomb.py.
template <typename Numbers>
__device__ __forceinline__ void make_seeds(const Engine& engine, int order, const Apart& apart,
                                           Numbers f, Numbers seeds) {
    const Real squared = apart.x * apart.x + apart.y * apart.y + apart.z * apart.z;
    const Real widest = squared * INVERSE_HORIZON[order];
    for (int n = 0; n <= order; n++) seeds[n] = 0;
#pragma unroll 1
    for (int part = 0; part <= engine.short_range; part++) {
        const Real blur = part == engine.short_range ? Real(engine.blur) : Real(0);
        const Real width = fmax(apart.spread + blur, widest);
        Real root = rsqrt(width);
        if (SINGLE) root += root * (Real(0.5) - Real(0.5) * width * root * root);
        const Real alpha = root * root, t = alpha * squared, step = rint(t * BOYS_STEPS);
        struct alignas(16) Polynomial {
            Real factors[BOYS_TERMS];
        } own = reinterpret_cast<const Polynomial*>(engine.boys)[order * BOYS_INTERVALS + int(step)];
        Real value = own.factors[BOYS_TERMS - 1];
        for (int n = BOYS_TERMS - 2; n >= 0; n--)
            value = value * (t * BOYS_STEPS - step) + own.factors[n];
        f[order] = value;
        const Real decay = order ? exp(-t) : Real(0);
        for (int n = order - 1; n >= 0; n--) f[n] = value = (2 * t * value + decay) * INVERSE_ODD[n];
        Real scale = Real(COULOMB_FACTOR) * (part ? -root : root);
        for (int n = 0; n <= order; n++) seeds[n] += f[n] * scale, scale *= -2 * alpha;
    }
}

// `kets.next()` moves on to each ket, and then `centre()` and `charges()` are its own. Only the first
// `sets` sums are wanted, though all RUN sets may be read.
template <typename Kets>
__device__ __forceinline__ void sum_over_kets(const Engine& engine, const Centre& bra, Kets kets,
                                              int sets, Column<Real> half) {
#if UNROLLED
#include "class"
#else
    const int order = engine.bra + engine.ket;
    const int bras = hermite_count(engine.bra), charged = hermite_count(engine.ket);
    const Column<Real> f = half + engine.table_rows, seeds = f + (order + 1), r = seeds + (order + 1);
    for (int n = 0; n < bras * RUN; n++) half[n] = 0;
    while (kets.next()) {
        const Apart apart = separation(bra, kets.centre());
        make_seeds(engine, order, apart, f, seeds);
        for (int n = order; n >= 0; n--) {
            for (int h = hermite_count(order - n) - 1; h > 0; h--) {
                const Real along = AXIS[h] == 0 ? apart.x : AXIS[h] == 1 ? apart.y : apart.z;
                Real value = along * r[ONE_DOWN[h]];
                if (FACTOR[h] > 0) value += FACTOR[h] * r[TWO_DOWN[h]];
                r[h] = value;
            }
            r[0] = seeds[n];
        }
        for (int n = 0; n < sets; n++) {
            for (int e = 0; e < charged; e++) {
                const Real charge = kets.charges()[n * charged + e];
                if (charge == 0) continue;
                const Real signed_charge = ORDERS[e] % 2 ? -charge : charge;
                for (int h = 0; h < bras; h++)
                    half[h * RUN + n] += signed_charge * r[SUM[e * SUM_COLUMNS + h]];
            }
        }
    }
#endif
}
