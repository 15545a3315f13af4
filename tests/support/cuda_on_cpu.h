// Just enough CUDA to run the kernels, unchanged, on a CPU.
//
// Each thread of a block is a fiber with its own stack. A fiber runs until it meets a barrier or
// a warp shuffle. Blocks, warps and lanes take turns in a shuffled order, and a warp runs as far
// ahead of the others as the barriers allow, so a missing barrier changes the result.
#pragma once
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

static struct {
  unsigned x;
} threadIdx, blockIdx, blockDim, gridDim;

namespace harness {

enum class State { running, at_barrier, at_shuffle, finished };
constexpr unsigned LANES = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 16;

struct Context {
  ucontext_t full;
  jmp_buf quick;
  bool saved = false;
};

struct Fiber {
  Context context;
  State state;
  double value;
  unsigned partner;
  std::vector<char> stack;
};

static Context scheduler;
static Fiber fibers[MOST_THREADS];
static std::function<void()> body;
static std::vector<unsigned> lane_order;
static unsigned turn;

// swapcontext makes a system call, so it only starts a fiber, except that ASan needs it always.
static void switch_to(Context& to, Context& from) {
#ifndef __SANITIZE_ADDRESS__
  from.saved = true;
  if (_setjmp(from.quick)) return;
  if (to.saved) _longjmp(to.quick, 1);
#endif
  swapcontext(&from.full, &to.full);
}

// Pass control to the warp's next lane, or from its last back to the scheduler.
static void wait(State state) {
  Fiber& self = fibers[threadIdx.x];
  self.state = state;
  if (++turn == LANES) return switch_to(scheduler, self.context);
  threadIdx.x = threadIdx.x / LANES * LANES + lane_order[turn];
  switch_to(fibers[threadIdx.x].context, self.context);
}

static void fiber_main() {
  for (;;) body(), wait(State::finished);
}

static void reset(Fiber& fiber) {
  if (fiber.stack.empty() || fiber.state != State::finished) {
    fiber.stack.resize(STACK_BYTES);
    fiber.context.saved = false;
    getcontext(&fiber.context.full);
    fiber.context.full.uc_stack = {fiber.stack.data(), 0, STACK_BYTES};
    makecontext(&fiber.context.full, fiber_main, 0);
  }
  fiber.state = State::running;
}

static bool all_are(State state, const Fiber* first, unsigned count) {
  return std::all_of(first, first + count, [=](const Fiber& f) { return f.state == state; });
}

static std::vector<unsigned> shuffled(unsigned count, std::minstd_rand& random) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  return order;
}

// Run a warp up to its next barrier, or its end.
static void run_warp(unsigned warp) {
  Fiber* lanes = fibers + warp * LANES;
  for (;;) {
    turn = 0, threadIdx.x = warp * LANES + lane_order[0];
    switch_to(fibers[threadIdx.x].context, scheduler);
    if (!all_are(State::at_shuffle, lanes, LANES)) return;
    double given[LANES];
    for (unsigned lane = 0; lane < LANES; ++lane) given[lane] = lanes[lane].value;
    for (unsigned lane = 0; lane < LANES; ++lane) lanes[lane].value = given[lanes[lane].partner];
  }
}

// False if some threads wait for others that will never come.
static bool run_grid(unsigned n_blocks, unsigned n_threads, unsigned seed) {
  std::minstd_rand random(seed + 1);
  gridDim.x = n_blocks, blockDim.x = n_threads;
  for (unsigned block : shuffled(n_blocks, random)) {
    blockIdx.x = block;
    std::for_each(fibers, fibers + n_threads, reset);
    lane_order = shuffled(LANES, random);
    do {
      for (unsigned warp : shuffled(n_threads / LANES, random)) run_warp(warp);
    } while (all_are(State::at_barrier, fibers, n_threads));
    if (!all_are(State::finished, fibers, n_threads)) return false;
  }
  return true;
}

template <typename... Parameters, size_t... Index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
  kernel(*static_cast<Parameters*>(arguments[Index])...);
}

template <typename... Parameters>
bool launch(void (*kernel)(Parameters...), unsigned n_blocks, unsigned n_threads, unsigned seed,
            void** arguments) {
  body = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
  return run_grid(n_blocks, n_threads, seed);
}

// A parameter's type as NumPy would name it, as in "*float64" or "int32".
template <typename T>
std::string type_name() {
  if constexpr (std::is_pointer_v<T>) {
    return "*" + type_name<std::remove_cv_t<std::remove_pointer_t<T>>>();
  } else if constexpr (std::is_void_v<T>) {
    return "void";
  } else if constexpr (std::is_same_v<T, bool>) {
    return "bool";
  } else {
    const char* kind = std::is_floating_point_v<T> ? "float" : std::is_signed_v<T> ? "int" : "uint";
    return kind + std::to_string(8 * sizeof(T));
  }
}

template <typename... Parameters>
std::string signature(void (*)(Parameters...)) {
  return ((type_name<Parameters>() + " ") + ...);
}

}  // namespace harness

static float __uint_as_float(unsigned bits) {
  float value;
  return memcpy(&value, &bits, sizeof value), value;
}

static void __syncthreads() { harness::wait(harness::State::at_barrier); }

static double __shfl_xor_sync(unsigned mask, double value, int lane_bits) {
  if (mask != ~0u) abort();  // only whole warps are modelled
  harness::Fiber& self = harness::fibers[threadIdx.x];
  self.value = value, self.partner = (threadIdx.x ^ lane_bits) % harness::LANES;
  harness::wait(harness::State::at_shuffle);
  return self.value;
}

#define EXPORT_KERNEL(number, ...)                                                            \
  extern "C" bool launch_##number(unsigned blocks, unsigned threads, unsigned seed, void** a) { \
    return harness::launch(__VA_ARGS__, blocks, threads, seed, a);                            \
  }                                                                                           \
  extern "C" const char* signature_##number() {                                               \
    static const std::string text = harness::signature(__VA_ARGS__);                          \
    return text.c_str();                                                                      \
  }
