// Between matrices and the Hermite Gaussians of each primitive pair, as in coulomb/hermite_form.py.
#include "hermite.cuh"
#include "pairs.cuh"

struct Form {
    Pairs pairs;
    const double* values;  // E[primitive, term]
    const i64* first;      // of each primitive's numbers, if there were one matrix
    double* matrices;      // [matrix, N, N]
    double* numbers;       // [primitive, matrix, hermite]
    int stack;
};

// How many elements a function pair stands for, and where the first is.
__device__ inline int element(const Pairs& pairs, const Pair& pair, int ab, i64& place) {
    const int row = ab / pair.columns, column = ab % pair.columns;
    const int i = pairs.functions[pair.first_row + row], j = pairs.functions[pair.first_column + column];
    place = i64(i) * pairs.size + j;
    return pair.a == pair.b && column > row ? 0 : i == j ? 1 : 2;
}

struct Charging {
    Form form;
    const Centre* centres;
    const int *pair_of, *group_of;  // each primitive
    const double* repulsion;        // [hermite, hermite]
    float *norms, *group_norms;
    int primitives, repulsion_columns;
};

// charge[p, h] = sum over ab of D[a, b] E[p, ab, h], with the norms. All of them are zeros at first.
extern "C" __global__ void to_charges(const __grid_constant__ Charging job) {
    const Pairs& pairs = job.form.pairs;
    for (i64 p = own_thread(); p < job.primitives; p += all_threads()) {
        const Pair pair = pairs.pairs[job.pair_of[p]];
        const int *starts = pairs.term_starts + pair.class_row, functions = pair.rows * pair.columns;
        const int hermites = hermite_count(pair.order);
        const i64 first = pair.first_value + (p - pair.first_primitive) * (starts[functions] - starts[0]) - starts[0];
        const double root = rsqrt(job.centres[p].values[0]);
        float norm = 0;
        for (int n = 0; n < job.form.stack; n++) {
            double* charge = job.form.numbers + job.form.stack * job.form.first[p] + n * hermites;
            for (int ab = 0; ab < functions; ab++) {
                i64 place;
                const int weight = element(pairs, pair, ab, place);
                const double density = weight * job.form.matrices[n * i64(pairs.size) * pairs.size + place];
                for (int e = starts[ab]; e < starts[ab + 1]; e++)
                    charge[pairs.term_hermite[e]] += density * job.form.values[first + e];
            }
            double total = 0, power = 1;
            for (int h = 0; h < hermites; h++) {
                if (h && ORDERS[h] > ORDERS[h - 1]) power *= root;
                double row = 0, other = 1;
                for (int k = 0; k < hermites; k++) {
                    if (k && ORDERS[k] > ORDERS[k - 1]) other *= root;
                    const double repulsion = job.repulsion[h * job.repulsion_columns + k];
                    if (repulsion != 0) row += repulsion * other * charge[k];
                }
                total += row * power * charge[h];
            }
            norm = fmax(norm, float(sqrt(fabs(total) * COULOMB_FACTOR * root * sqrt(0.5))));
        }
        job.norms[p] = norm;
        atomic_raise(job.group_norms + job.group_of[p], norm);
    }
}

// half[a, b] = sum over p and h of E[p, ab, h] potential[p, h], of which J = 2 (half + half^T).
extern "C" __global__ void to_matrices(const __grid_constant__ Form job) {
    const Pairs& pairs = job.pairs;
    for (i64 number = own_thread(); number < pairs.number; number += all_threads()) {
        const Pair pair = pairs.pairs[number];
        const int *starts = pairs.term_starts + pair.class_row, functions = pair.rows * pair.columns;
        const int hermites = hermite_count(pair.order), terms = starts[functions] - starts[0];
        for (int task = 0; task < job.stack * functions; task++) {
            const int n = task / functions, ab = task % functions;
            i64 place;
            const int weight = element(pairs, pair, ab, place);
            if (!weight) continue;
            double total = 0;
            for (int p = 0; p < pair.depth; p++) {
                const double* potential = job.numbers + job.stack * job.first[pair.first_primitive + p] + n * hermites;
                for (int e = starts[ab]; e < starts[ab + 1]; e++)
                    total += job.values[pair.first_value + i64(p) * terms + e - starts[0]] * potential[pairs.term_hermite[e]];
            }
            job.matrices[n * i64(pairs.size) * pairs.size + place] = 0.25 * weight * total;
        }
    }
}
