// sums += weight x, within a graph, whose arguments are fixed.

extern "C" __global__ void accumulate(Entry* __restrict__ sums, const Entry* __restrict__ x,
                                      long long threads, const double* weight_at) {
  if (*weight_at == 0) return;
  FOR_EACH_THREAD(thread, threads) sums[thread].add(*weight_at, x[thread]);
}
