// Runs a grid on the CPU: one fiber for each thread, in shuffled order.
//
// A warp runs until it blocks at __syncthreads, or is put aside at random after a shuffle, so a
// missing barrier lets one warp overtake another. Shared memory starts as NaNs, and under
// AddressSanitizer whatever lies past the launch's share of it is poisoned.
#include <sanitizer/asan_interface.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#include "scheduler.hpp"

#if defined(__x86_64__)
// swapcontext makes a system call at every switch, and is fifty times slower.
typedef void* Context;
extern "C" void switch_stack(Context* from, Context* to);
asm(".text\n.hidden switch_stack\n.globl switch_stack\nswitch_stack:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");
static void prepare(Context& context, char* stack, size_t size, void (*entry)()) {
    void** top = reinterpret_cast<void**>(stack + size) - 2;
    top[0] = reinterpret_cast<void*>(entry);
    context = top - 6;
}
#else
#include <ucontext.h>
typedef ucontext_t Context;
static void switch_stack(Context* from, Context* to) { swapcontext(from, to); }
static void prepare(Context& context, char* stack, size_t size, void (*entry)()) {
    getcontext(&context);
    context.uc_stack.ss_sp = stack, context.uc_stack.ss_size = size;
    makecontext(&context, entry, 0);
}
#endif

constexpr size_t SHARED_BYTES = 100 << 10, STACK_BYTES = 128 << 10, MOST_THREADS = 1024;
Index threadIdx, blockIdx, blockDim, gridDim;
alignas(16) double shared[SHARED_BYTES / 8];

enum State { RUNNING, AT_SHUFFLE, AT_BARRIER, DONE };
struct Fiber {
    Context context;
    State state;
    unsigned shuffles;
};
static Fiber fibers[MOST_THREADS];
static unsigned long long offered[2][MOST_THREADS];
static Context scheduler;
static void (*body)(void**);
static void** arguments;
static std::minstd_rand order;

static void suspend(State state) {
    fibers[threadIdx.x].state = state;
    switch_stack(&fibers[threadIdx.x].context, &scheduler);
}

void __syncthreads() { suspend(AT_BARRIER); }

const unsigned long long* meet_warp(unsigned long long value) {
    unsigned long long* row = offered[fibers[threadIdx.x].shuffles++ % 2];
    row[threadIdx.x] = value;
    suspend(AT_SHUFFLE);
    return row + threadIdx.x / 32 * 32;
}

static void start_fiber() {
    body(arguments);
    suspend(DONE);
}

// Returns false if the threads of a warp or block disagree about where to meet.
static bool run_block(size_t shared_bytes) {
    static char* stacks = static_cast<char*>(aligned_alloc(64, STACK_BYTES * MOST_THREADS));
    ASAN_UNPOISON_MEMORY_REGION(shared, SHARED_BYTES);
    memset(shared, 0xff, shared_bytes);
    ASAN_POISON_MEMORY_REGION(reinterpret_cast<char*>(shared) + shared_bytes, SHARED_BYTES - shared_bytes);
    for (unsigned n = 0; n < blockDim.x; n++) {
        fibers[n].state = RUNNING, fibers[n].shuffles = 0;
        char* stack = stacks + n * STACK_BYTES;
        ASAN_UNPOISON_MEMORY_REGION(stack, STACK_BYTES);
        prepare(fibers[n].context, stack, STACK_BYTES - n % 61 * 64, start_fiber);
    }
    do {
        std::vector<unsigned> warps;
        for (unsigned n = 0; n < blockDim.x; n += 32) warps.push_back(n);
        while (!warps.empty()) {
            const size_t chosen = order() % warps.size();
            Fiber* warp = fibers + warps[chosen];
            do {
                const unsigned first = order(), stride = order() | 1;
                for (unsigned n = 0; n < 32; n++) {
                    threadIdx.x = warps[chosen] + (first + n * stride) % 32;
                    switch_stack(&scheduler, &fibers[threadIdx.x].context);
                }
                for (unsigned n = 1; n < 32; n++)
                    if (warp[n].state != warp->state) return false;
            } while (warp->state == AT_SHUFFLE && order() % 64);
            if (warp->state != AT_SHUFFLE) warps.erase(warps.begin() + chosen);
        }
        for (unsigned n = 0; n < blockDim.x; n += 32)
            if (fibers[n].state != fibers[0].state) return false;
    } while (fibers[0].state == AT_BARRIER);
    return true;
}

int run_grid(void (*kernel)(void**), const unsigned* shape, void** values) {
    gridDim = {shape[0], shape[1], shape[2]}, blockDim = {shape[3], 1, 1};
    order.seed(shape[5]);
    body = kernel, arguments = values;
    std::vector<Index> blocks;
    for (unsigned z = 0; z < gridDim.z; z++)
        for (unsigned y = 0; y < gridDim.y; y++)
            for (unsigned x = 0; x < gridDim.x; x++) blocks.push_back({x, y, z});
    std::shuffle(blocks.begin(), blocks.end(), order);
    for (const Index& block : blocks) {
        blockIdx = block;
        if (!run_block(shape[4])) return 1;
    }
    return 0;
}
