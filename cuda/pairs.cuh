// A molecule's pairs of sites, as integrals/source.py arranges them. offload/pairs.py fills these in.

struct Pair {
    i64 first_value;  // of its coefficients E[primitive, term]
    i64 first_dense;  // of the same as E[primitive, function pair, hermite]
    int a, b, rows, columns;  // its sites, and their numbers of functions
    int first_row, first_column;  // of those in `functions`
    int slot_a, slot_b;
    int order, batch, first_primitive, depth;
    int class_row;  // where its function pairs start in `term_starts`
    float least_spread;
};

// A layer is the n-th primitive of each of a batch's pairs.
struct Batch {
    i64 first_lane_row;  // of its coefficients E[layer, term, lane]
    int first, end, first_layer, depth;
    float least_spread;
};

struct Pairs {
    const Pair* pairs;
    const Batch* batches;
    const int *functions, *term_starts, *term_hermite;
    const float* tails;  // [primitive]: the bound of it and the later ones of its pair
    const float *layer_strengths, *layer_tails;  // the largest over the lanes
    int number, size;  // of pairs, and of basis functions
};

// A block that screening has let through, with the layers that one precision is to add.
struct Item {
    int batch, ket, first_layer, end_layer;
    float dropped;  // what each layer may leave out
    u32 place;      // of its first row, if it is written out
};

// A lane with no pair of its own has the last one, and zeros for its coefficients.
__device__ inline const Pair& pair_of_lane(const Pairs& pairs, const Batch& batch) {
    return pairs.pairs[min(batch.first + int(threadIdx.x % WIDTH), batch.end - 1)];
}
