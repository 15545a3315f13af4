// Just enough CUDA to run the kernels, unchanged, on a CPU.
//
// Each thread of a block is a fiber with its own stack. A fiber runs until it meets a barrier or
// a warp shuffle. Blocks, warps and lanes take turns in a random order, and a warp runs as far
// ahead of the others as the barriers allow, so a missing barrier changes the result.
//
// The tests compile this dozens of times, so it avoids the large headers of the C++ library.
#pragma once
#include <math.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static  // Blocks run one at a time, so they can all use one copy.
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

static struct {
  unsigned x;
} threadIdx, blockIdx, blockDim, gridDim;

namespace harness {

enum class State { running, at_barrier, at_shuffle, finished };
constexpr unsigned LANES = 32;
constexpr unsigned MOST_THREADS = 1024;
// Stacks that lie a power of two apart would all compete for the same lines of the cache.
constexpr unsigned STACK_BYTES = (1 << 16) + 320;

// A Context is where a fiber, or the scheduler, has paused. `start_at` makes one begin a function
// on a stack of its own, and `switch_to` pauses `from` and resumes `to`.
#if defined(__x86_64__) && !defined(__SANITIZE_ADDRESS__) && !defined(__AVX512F__)

// Switching is much of the harness's work, and this is far quicker than longjmp.
struct Context {
  void* instruction;
  void* stack;
  void* frame;
};

static void start_at(Context& context, void (*function)(), char* stack) {
  // A function expects an aligned stack, with a return address pushed on to it.
  context = {reinterpret_cast<void*>(function), stack + STACK_BYTES - sizeof(void*), nullptr};
}

// Every other register is declared lost, so the compiler saves those that it needs.
static void switch_to(Context& to, Context& from) {
  Context* resumed = &to;
  Context* paused = &from;
  asm volatile(
      "lea 1f(%%rip), %%rax\n"
      "mov %%rax, 0(%[paused])\n"
      "mov %%rsp, 8(%[paused])\n"
      "mov %%rbp, 16(%[paused])\n"
      "mov 16(%[resumed]), %%rbp\n"
      "mov 8(%[resumed]), %%rsp\n"
      "jmp *0(%[resumed])\n"
      "1:"
      : [resumed] "+D"(resumed), [paused] "+S"(paused)
      :
      : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0",
        "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11",
        "xmm12", "xmm13", "xmm14", "xmm15", "cc", "memory");
}

#else

struct Context {
  ucontext_t full;
  jmp_buf quick;
  bool saved = false;  // Whether `quick` can be jumped to.
};

static void start_at(Context& context, void (*function)(), char* stack) {
  context.saved = false;
  getcontext(&context.full);
  context.full.uc_stack = {stack, 0, STACK_BYTES};
  makecontext(&context.full, function, 0);
}

// swapcontext makes a system call, so it is used only to start a fiber, except that
// AddressSanitizer needs it always.
static void switch_to(Context& to, Context& from) {
#ifndef __SANITIZE_ADDRESS__
  from.saved = true;
  if (_setjmp(from.quick)) return;
  if (to.saved) _longjmp(to.quick, 1);
#endif
  swapcontext(&from.full, &to.full);
}

#endif

struct Fiber {
  Context context;
  State state;
  double value;      // What it gives to a shuffle, and then what it gets.
  unsigned partner;  // The lane that it gets that from.
  char* stack;
};

static Context scheduler;
static Fiber fibers[MOST_THREADS];
static void (*body)();  // This calls the kernel with its arguments.
static unsigned lane_order[LANES], warp_order[MOST_THREADS / LANES];
static unsigned short random_state[3];
static unsigned turn;  // The running lane is lane_order[turn].

// Pass control to the warp's next lane, or from its last back to the scheduler.
__attribute__((noinline)) static void wait(State state) {
  Fiber& self = fibers[threadIdx.x];
  self.state = state;
  if (++turn == LANES) return switch_to(scheduler, self.context);
  threadIdx.x = threadIdx.x / LANES * LANES + lane_order[turn];
  switch_to(fibers[threadIdx.x].context, self.context);
}

// A fiber that has finished one block's thread is used again for the next block's.
static void fiber_main() {
  for (;;) {
    body();
    wait(State::finished);
  }
}

// Make a fiber ready to run. One that is new, or was left stuck at a barrier, starts afresh.
static void reset(Fiber& fiber) {
  if (!fiber.stack || fiber.state != State::finished) {
    if (!fiber.stack) fiber.stack = static_cast<char*>(calloc(STACK_BYTES, 1));
    start_at(fiber.context, fiber_main, fiber.stack);
  }
  fiber.state = State::running;
}

static bool all_are(State state, const Fiber* first, unsigned count) {
  for (unsigned k = 0; k < count; ++k) {
    if (first[k].state != state) return false;
  }
  return true;
}

// Fill `order` with a random permutation of the numbers below `count`.
static void permute(unsigned* order, unsigned count) {
  for (unsigned k = 0; k < count; ++k) {
    unsigned other = erand48(random_state) * (k + 1);
    order[k] = k;
    std::swap(order[k], order[other]);
  }
}

// Run a warp up to its next barrier, or its end.
static void run_warp(unsigned warp) {
  Fiber* lanes = fibers + warp * LANES;
  for (;;) {
    turn = 0;
    threadIdx.x = warp * LANES + lane_order[0];
    switch_to(fibers[threadIdx.x].context, scheduler);
    if (!all_are(State::at_shuffle, lanes, LANES)) return;
    double values[LANES];
    for (unsigned lane = 0; lane < LANES; ++lane) values[lane] = lanes[lane].value;
    for (unsigned lane = 0; lane < LANES; ++lane) lanes[lane].value = values[lanes[lane].partner];
  }
}

// Run a block to its end. Return false if some threads wait for others that will never come.
static bool run_block(unsigned n_threads) {
  unsigned n_warps = n_threads / LANES;
  for (unsigned thread = 0; thread < n_threads; ++thread) reset(fibers[thread]);
  permute(lane_order, LANES);
  do {
    permute(warp_order, n_warps);
    for (unsigned k = 0; k < n_warps; ++k) run_warp(warp_order[k]);
  } while (all_are(State::at_barrier, fibers, n_threads));
  return all_are(State::finished, fibers, n_threads);
}

static bool run_grid(unsigned n_blocks, unsigned n_threads, unsigned seed) {
  random_state[0] = 0;
  random_state[1] = seed;
  random_state[2] = seed >> 16;
  gridDim.x = n_blocks;
  blockDim.x = n_threads;
  unsigned* block_order = new unsigned[n_blocks];
  permute(block_order, n_blocks);
  bool finished = true;
  for (unsigned k = 0; k < n_blocks && finished; ++k) {
    blockIdx.x = block_order[k];
    finished = run_block(n_threads);
  }
  delete[] block_order;
  return finished;
}

template <typename... Parameters, size_t... Index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
  kernel(*static_cast<Parameters*>(arguments[Index])...);
}

template <typename... Parameters>
bool launch(void (*kernel)(Parameters...), unsigned n_blocks, unsigned n_threads, unsigned seed,
            void** arguments) {
  // These are static because `body` is a plain function pointer, which can capture nothing.
  static void (*current_kernel)(Parameters...);
  static void** current_arguments;
  current_kernel = kernel;
  current_arguments = arguments;
  body = [] { call(current_kernel, current_arguments, std::index_sequence_for<Parameters...>{}); };
  return run_grid(n_blocks, n_threads, seed);
}

// Append a parameter's type as NumPy would name it, as in "*float64 " or "int32 ".
template <typename T>
void append_type_name(char* text) {
  if constexpr (std::is_pointer_v<T>) {
    strcat(text, "*");
    append_type_name<std::remove_cv_t<std::remove_pointer_t<T>>>(text);
  } else if constexpr (std::is_void_v<T>) {
    strcat(text, "void ");
  } else if constexpr (std::is_same_v<T, bool>) {
    strcat(text, "bool ");
  } else if constexpr (std::is_floating_point_v<T>) {
    sprintf(text + strlen(text), "float%zu ", 8 * sizeof(T));
  } else {
    sprintf(text + strlen(text), "%s%zu ", std::is_signed_v<T> ? "int" : "uint", 8 * sizeof(T));
  }
}

// List a kernel's parameter types. The text is valid until the next call.
template <typename... Parameters>
const char* signature(void (*)(Parameters...)) {
  static char text[16 * sizeof...(Parameters)];
  text[0] = 0;
  (append_type_name<Parameters>(text), ...);
  return text;
}

}  // namespace harness

static float __uint_as_float(unsigned bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

static void __syncthreads() { harness::wait(harness::State::at_barrier); }

static double __shfl_xor_sync(unsigned mask, double value, int lane_bits) {
  if (mask != ~0u) abort();  // Only whole warps are modelled.
  harness::Fiber& self = harness::fibers[threadIdx.x];
  self.value = value;
  self.partner = (threadIdx.x ^ lane_bits) % harness::LANES;
  harness::wait(harness::State::at_shuffle);
  return self.value;
}

// Export launch_<number> and signature_<number> for harness.py. The kernel's name may have commas.
#define EXPORT_KERNEL(number, ...)                                                            \
  extern "C" bool launch_##number(unsigned blocks, unsigned threads, unsigned seed, void** a) { \
    return harness::launch(__VA_ARGS__, blocks, threads, seed, a);                            \
  }                                                                                           \
  extern "C" const char* signature_##number() { return harness::signature(__VA_ARGS__); }
