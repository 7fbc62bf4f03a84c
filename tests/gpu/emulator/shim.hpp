// CUDA's own names, so that an unmodified kernel compiles for the CPU. It includes no standard
// header, since hundreds of kernels are compiled with it.
#include "scheduler.hpp"

#define __global__
#define __device__
#define __shared__
#define __grid_constant__
#define __launch_bounds__(...)
#define __forceinline__ inline __attribute__((always_inline))

#define OF_ONE(name)                                                         \
    __forceinline__ float name(float x) { return __builtin_##name##f(x); } \
    __forceinline__ double name(double x) { return __builtin_##name(x); }
#define OF_TWO(T, least, most)                                             \
    __forceinline__ T least(T x, T y) { return y < x || x != x ? y : x; } \
    __forceinline__ T most(T x, T y) { return y > x || x != x ? y : x; }
OF_ONE(fabs) OF_ONE(sqrt) OF_ONE(exp) OF_ONE(rint)
OF_TWO(float, fmin, fmax) OF_TWO(double, fmin, fmax) OF_TWO(int, min, max) OF_TWO(unsigned, min, max)
OF_TWO(long long, min, max)
// A card's is two units off in its last place.
__forceinline__ float rsqrt(float x) { return (1 + 0x1p-23f) / sqrt(x); }
__forceinline__ double rsqrt(double x) { return 1 / sqrt(x); }
__forceinline__ long long llrint(double x) { return __builtin_llrint(x); }
__forceinline__ int __ffs(unsigned x) { return __builtin_ffs(x); }
__forceinline__ int __popc(unsigned x) { return __builtin_popcount(x); }
__forceinline__ int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }

template <typename T>
T __shfl_sync(unsigned, T value, unsigned lane) {
    unsigned long long bits = 0;
    __builtin_memcpy(&bits, &value, sizeof value);
    __builtin_memcpy(&value, meet_warp(bits) + lane % 32, sizeof value);
    return value;
}
template <typename T>
T __shfl_xor_sync(unsigned mask, T value, unsigned bits) {
    return __shfl_sync(mask, value, threadIdx.x ^ bits);
}
template <typename T>
T __shfl_up_sync(unsigned mask, T value, unsigned step) {
    return __shfl_sync(mask, value, threadIdx.x % 32 < step ? threadIdx.x : threadIdx.x - step);
}
inline unsigned __ballot_sync(unsigned, bool vote) {
    const unsigned long long* votes = meet_warp(vote);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; lane++) bits |= votes[lane] << lane;
    return bits;
}
inline bool __any_sync(unsigned mask, bool vote) { return __ballot_sync(mask, vote); }

template <typename T>
T __ldg(const T* address) {
    return *address;
}
#define ATOMIC(name, outcome)            \
    template <typename T>                \
    T name(T* address, T value) {        \
        const T seen = *address;         \
        return *address = outcome, seen; \
    }
ATOMIC(atomicAdd, seen + value) ATOMIC(atomicOr, seen | value) ATOMIC(atomicMax, max(seen, value))
template <typename T>
T atomicCAS(T* address, T expected, T value) {
    const T seen = *address;
    if (seen == expected) *address = value;
    return seen;
}
inline unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
inline float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
inline unsigned __funnelshift_l(unsigned low, unsigned high, unsigned shift) {
    return ((static_cast<unsigned long long>(high) << 32 | low) << (shift & 31)) >> 32;
}

// NumPy's kind of each parameter, and its size. An address travels as a uint64.
template <typename T>
constexpr int type_code() {
    if constexpr (__is_class(T)) return 'V' | sizeof(T) << 8;
    else if constexpr (__builtin_classify_type(T()) == 5) return 'u' | sizeof(T) << 8;
    else return (T(0.5) > 0 ? 'f' : T(-1) < 0 ? 'i' : 'u') | sizeof(T) << 8;
}

template <typename... Args>
const int* describe(void (*)(Args...)) {
    static const int codes[] = {type_code<Args>()..., 0};
    return codes;
}

template <typename... Args>
void call(void (*kernel)(Args...), void** values) {
    struct Call {  // braces take their arguments in order
        Call(void (*kernel)(Args...), Args... given) { kernel(given...); }
    };
    Call{kernel, *static_cast<Args*>(*values++)...};
}

#define EXPORT_KERNEL(name)                                                 \
    extern "C" const int* parameters_##name() { return describe(name); }    \
    extern "C" int launch_##name(const unsigned* shape, void** values) {    \
        return run_grid([](void** own) { call(name, own); }, shape, values); \
    }
