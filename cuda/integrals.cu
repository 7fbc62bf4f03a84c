// rows[block's place + (cd, ab), lane] += scale (ab|cd), for packing.cu to round.
#include "blocks.cuh"

struct Integrals {
    Blocks blocks;
    double* rows;
    double scale;
};

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 2) integrals(const __grid_constant__ Integrals job) {
    for (Turns turns(job.blocks); turns.next();) {
        const Quartets block(job.blocks, job.blocks.items[turns.at]);
        const int columns = block.bra.columns, functions = block.bra.rows * columns;
        if (!block.is_filled()) continue;
        for (Part part = {}; block.next(part);) {
            block.evaluate(part);
            for (int n = 0; n < part.sets; n++) {
                const i64 first = i64(block.item.place) + (part.cd + n) * functions + part.first_row * columns;
                const Column<double> out = {job.rows + WIDTH * first + own_lane()};
                for (int ab = 0; ab < (part.end_row - part.first_row) * columns; ab++)
                    out[ab] += job.scale * block.own[ab * RUN + n];
            }
        }
    }
}
