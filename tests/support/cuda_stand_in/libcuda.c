/* Loaded as libcuda.so.1. Python supplies every entry but the launch, which must be quick. */
#include <stdint.h>

typedef int (*Launch)(void *, unsigned *, void *, void **, void **);

void *(*find_entry)(const char *);
Launch on_launch;
int64_t launches;

int succeed(void) { return 0; }

int cuInit(unsigned flags) { return 0; }

int cuDeviceGetCount(int *count) {
  *count = 1;
  return 0;
}

int cuGetProcAddress_v2(const char *name, void **entry, int version, uint64_t flags, int *status) {
  *entry = find_entry(name);
  if (status) *status = 0;
  return 0;
}

int cuLaunchKernel(void *function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                   unsigned bz, unsigned shared, void *stream, void **parameters, void **extra) {
  unsigned shape[] = {gx, gy, gz, bx, by, bz, shared};
  launches++;
  return on_launch ? on_launch(function, shape, stream, parameters, extra) : 0;
}

/* Numba's own launch, which only the benchmark's peer takes. Nothing can check it. */
int cuLaunchKernelEx(void) {
  launches++;
  return on_launch != 0;
}
