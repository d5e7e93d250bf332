// out = scale (H - shift) x - [subtract] out + weight extra.
// The arguments of a graph are fixed, so there the weight comes from `weight_at`.

extern "C" __global__ void product(const Matrix matrix, const Entry* __restrict__ x,
                                   const Entry* __restrict__ halo, Entry* __restrict__ out,
                                   const Entry* __restrict__ extra, double shift, double scale,
                                   int subtract, double weight, const double* weight_at) {
  if (weight_at) weight = *weight_at;
  each_row(matrix, x, halo, [&](int row, Entry sum, Real diagonal) {
    sum.add(diagonal - shift, x[row]);
    Entry result = {};
    if (subtract) result.add(-1, out[row]);
    result.add(scale, sum);
    if (weight) result.add(weight, extra[row]);
    out[row] = result;
  });
}
