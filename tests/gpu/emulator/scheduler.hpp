// What scheduler.cpp gives each kernel's library.
struct Index {
    unsigned x, y, z;
};
extern Index threadIdx, blockIdx, blockDim, gridDim;

void __syncthreads();
// Returns what each lane of the warp has offered.
const unsigned long long* meet_warp(unsigned long long value);
// Not zero if the threads of a warp or block disagree about where to meet.
int run_grid(void (*kernel)(void**), const unsigned* shape, void** values);
