// Runs a kernel's threads one after another, and tells Python the types of its parameters.
#include <array>
#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

#define __global__ inline
#define __device__
struct Dimension { int x; };
static Dimension blockIdx, blockDim, threadIdx, gridDim;

KERNEL_SOURCE

template <class T>
constexpr int kind = std::is_pointer_v<T> ? 'p' : std::is_class_v<T> ? 's'
                   : std::is_floating_point_v<T> ? 'f' : 'i';

template <class... T>
constexpr auto described(void (*)(T...)) {
  return std::array<std::array<int, 2>, sizeof...(T)>{{{{kind<T>, sizeof(T)}}...}};
}

template <class T>
static T read(void* address) {
  T value;
  std::memcpy(&value, address, sizeof(T));
  return value;
}

template <class... T, size_t... I>
static void run(void (*)(T...), int blocks, int threads, void** values, std::index_sequence<I...>) {
  [&](T... arguments) {
    gridDim.x = blocks, blockDim.x = threads;
    for (int block = blocks; block--;)
      for (int thread = 0; thread < threads; thread++) {
        blockIdx.x = block, threadIdx.x = thread;
        KERNEL_NAME(arguments...);
      }
  }(read<T>(values[I])...);
}

extern "C" {
auto parameters = described(KERNEL_NAME);
int parameter_count = parameters.size();

void launch(int blocks, int threads, void** values) {
  run(KERNEL_NAME, blocks, threads, values, std::make_index_sequence<described(KERNEL_NAME).size()>());
}
}
