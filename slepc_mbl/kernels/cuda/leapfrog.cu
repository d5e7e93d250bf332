// The leapfrog's step on one half, as kernels/updates.py has it. An entry holds the real and the
// imaginary part of each wave in turn. The diagonal comes with the shift taken off.

struct Coefficients { Real scale, mass, mass_bend, extra_mass, extra_lag, relaxation, centre; };
struct alignas(16) Sums { double part[WIDTH]; };

__device__ inline void add_to(Sums& sums, double weight, const Entry& entry) {
  Sums total = sums;
  FOR_EACH_PART(i) total.part[i] += weight * entry.part[i];
  sums = total;
}

// `unrelaxed` is null, unless the other half must read what a whole step would have left.
extern "C" __global__ void leapfrog(const Matrix matrix, const Entry* __restrict__ other,
                                    Entry* __restrict__ state, Entry* __restrict__ unrelaxed,
                                    Sums* __restrict__ sums, Entry* __restrict__ extras,
                                    Sums* __restrict__ extra_sums, const Coefficients c,
                                    const double* weight_at) {
  const double weight = *weight_at;
  each_row(matrix, other, other, [&](int row, Entry hopping, Real diagonal) {
    if (c.centre) hopping.add(-c.centre, other[row]);
    Entry own = state[row], whole = own, force = {}, extra = HAS_EXTRA ? extras[row] : force;
    const Real detuning = c.scale * diagonal;
    force.add(2, hopping);
    force.add(detuning, own);

    Real lag = 0, mass = c.mass, along = detuning, across = mass;
    if (HAS_EXTRA) {
      lag = c.extra_lag * detuning;
      mass += c.mass_bend * detuning * detuning;
      along += (mass - c.extra_mass) * lag;
      across = mass - detuning * lag;
    }
    const Real factor = -2 / (along * along + across * across);
#pragma unroll
    for (int re = 0, im = 1; re < WIDTH; re += 2, im += 2) {
      Real felt_re = force.part[re], felt_im = force.part[im];
      if (HAS_EXTRA) {
        felt_re -= lag * force.part[im] + extra.part[im];
        felt_im += lag * force.part[re] + extra.part[re];
      }
      const Real change_re = factor * (along * felt_re - across * felt_im);
      const Real change_im = factor * (along * felt_im + across * felt_re);
      whole.part[re] += change_re;
      whole.part[im] += change_im;
      own.part[re] += c.relaxation * change_re;
      own.part[im] += c.relaxation * change_im;
      extra.part[re] += c.relaxation * (2 * force.part[im] - mass * change_re + detuning * change_im);
      extra.part[im] -= c.relaxation * (2 * force.part[re] + mass * change_im + detuning * change_re);
    }

    state[row] = own;
    if (unrelaxed) unrelaxed[row] = whole;
    if (weight) add_to(sums[row], weight, own);
    if (HAS_EXTRA) {
      extras[row] = extra;
      if (weight) add_to(extra_sums[row], weight, extra);
    }
  });
}
