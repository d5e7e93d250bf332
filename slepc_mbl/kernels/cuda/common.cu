// Every kernel is a grid-stride loop with no barrier and no shared memory. So its source is valid
// C++ too, and the tests run it on a CPU. The loader defines the names in capitals.

#define FOR_EACH_THREAD(thread, count)                                                \
  for (long long thread = blockIdx.x * (long long)blockDim.x + threadIdx.x; thread < (count); \
       thread += gridDim.x * (long long)blockDim.x)

#define FOR_EACH_PART(i) _Pragma("unroll") for (int i = 0; i < WIDTH; i++)

typedef REAL Real;

// One row of several vectors. They lie side by side, so that they share each index and each load.
struct alignas(ALIGNMENT) Entry {
  Real part[WIDTH];

  __device__ void add(Real weight, const Entry other) {
    FOR_EACH_PART(i) part[i] += weight * other.part[i];
  }

  // Two adjacent parts are then one vector's real and imaginary parts, as are the weight's.
  __device__ void add_complex(const Real* weight, const Entry other) {
    add(weight[0], other);
    FOR_EACH_PART(i) part[i] += (i % 2 ? weight[1] : -weight[1]) * other.part[(i ^ 1) % WIDTH];
  }
};

// A kind of matrix defines `Matrix`, with the fields that matrices.py gives it, and
// `each_row(matrix, x, halo, visit)`. That calls visit(row, hopping, diagonal) for this thread's
// rows, where `hopping` is the row of the off-diagonal part times x.
