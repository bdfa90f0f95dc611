// Runs CUDA kernels on the CPU. Each thread of a block is a fibre, and __syncthreads() yields to the others.
#include <math.h>
#include <ucontext.h>

#include <cstring>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

struct dim3 { unsigned x, y, z; };
struct float2 { float x, y; };
static dim3 threadIdx, blockIdx;
static ucontext_t scheduler, *running;

#define __global__
#define __device__
#define __shared__ static
static void __syncthreads() { swapcontext(running, &scheduler); }
static float __int_as_float(int bits) { float x; std::memcpy(&x, &bits, 4); return x; }

#include KERNEL_FILE

template <class T> static std::string code() {
    using Bare = std::remove_cv_t<std::remove_pointer_t<T>>;
    const char* name = std::is_same_v<Bare, float> ? "float32" : std::is_same_v<Bare, float2> ? "complex64"
                     : std::is_same_v<Bare, int> ? "int32" : std::is_same_v<Bare, long long> ? "int64" : "unknown";
    return std::string(name) + (std::is_pointer_v<T> ? "* " : " ");
}
template <class... T> static std::string describe(void (*)(T...)) { return (code<T>() + ...); }
template <class... T, size_t... I> static void apply(void (*kernel)(T...), void** given, std::index_sequence<I...>) {
    kernel(*static_cast<T*>(given[I])...);
}
template <class... T> static void call(void (*kernel)(T...), void** given) { apply(kernel, given, std::index_sequence_for<T...>{}); }

static void** arguments;
static unsigned finished;
static void thread_main() { call(KERNEL, arguments); ++finished; }

// The parameter types, as the compiler sees them
extern "C" const char* signature() { static const std::string text = describe(KERNEL); return text.c_str(); }

// Returns 1 if some threads of a block ended while others waited at a barrier.
extern "C" int launch(unsigned grid_x, unsigned grid_y, unsigned block_x, unsigned block_y, void** given) {
    const unsigned count = block_x * block_y, stack = 1 << 15;
    static std::vector<char> stacks;
    static std::vector<ucontext_t> fibres;
    stacks.resize(size_t(count) * stack);
    fibres.resize(count);
    for (auto& fibre : fibres) getcontext(&fibre);
    arguments = given;
    for (unsigned block = 0; block < grid_x * grid_y; ++block) {
        blockIdx = {block % grid_x, block / grid_x, 0};
        for (unsigned t = 0; t < count; ++t) {
            fibres[t].uc_stack.ss_sp = &stacks[size_t(t) * stack];
            fibres[t].uc_stack.ss_size = stack;
            fibres[t].uc_link = &scheduler;
            makecontext(&fibres[t], thread_main, 0);
        }
        for (finished = 0; finished == 0;)
            for (unsigned n = 0; n < count; ++n) {
                // Blocks take turns at running backwards, so that a missing barrier shows either way round.
                const unsigned t = block % 2 ? count - 1 - n : n;
                threadIdx = {t % block_x, t / block_x, 0};
                swapcontext(&scheduler, running = &fibres[t]);
            }
        if (finished != count) return 1;
    }
    return 0;
}
