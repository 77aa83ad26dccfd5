// Vectors of lanes, dual numbers over them, and the shocks' functions with two derivatives.
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "program.h"

namespace {

#if defined(__AVX512F__)
constexpr int kWidth = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif
using Register = double __attribute__((vector_size(8 * kWidth)));
using Bits = int64_t __attribute__((vector_size(8 * kWidth)));
constexpr int kRegisters = kBlock / kWidth;

#define EACH_REGISTER _Pragma("GCC unroll 8") for (int r = 0; r < kRegisters; r++)

// A block of lanes. Each step is taken in all its registers before the next, so that they overlap.
struct Vector {
  Register parts[kRegisters];
  Vector() = default;
  // The compiler's own copy would go through memory in pieces, and stall the next load.
  Vector(const Vector& x) { *this = x; }
  void operator=(const Vector& x) { EACH_REGISTER parts[r] = x.parts[r]; }
  double& operator[](int lane) { return reinterpret_cast<double*>(parts)[lane]; }
};
#define FOR_EACH_REGISTER(expression)         \
  Vector result;                              \
  EACH_REGISTER result.parts[r] = expression; \
  return result
#define ARITHMETIC(op)                                                                           \
  inline Vector operator op(Vector x, Vector y) { FOR_EACH_REGISTER(x.parts[r] op y.parts[r]); } \
  inline Vector operator op(Vector x, double y) { FOR_EACH_REGISTER(x.parts[r] op y); }          \
  inline Vector operator op(double x, Vector y) { FOR_EACH_REGISTER(x op y.parts[r]); }
ARITHMETIC(+)
ARITHMETIC(-)
ARITHMETIC(*)
ARITHMETIC(/)
inline Vector operator-(Vector x) { FOR_EACH_REGISTER(-x.parts[r]); }
inline Vector all(double x) { FOR_EACH_REGISTER(x - Register{}); }

inline Vector read(const double* from) {
  Vector x;
  EACH_REGISTER memcpy(x.parts + r, from + r * kWidth, sizeof(Register));
  return x;
}
inline void write(double* to, Vector x) {
  EACH_REGISTER memcpy(to + r * kWidth, x.parts + r, sizeof(Register));
}

// One column of a row for each lane. It is put together in registers, so that no load stalls.
inline Vector gathered(const double* const* rows, int64_t column) {
  Vector x{};
  EACH_REGISTER {
#pragma GCC unroll 8
    for (int k = 0; k < kWidth; k++) x.parts[r][k] = rows[r * kWidth + k][column];
  }
  return x;
}

inline Vector if_positive(Vector x, Vector yes, Vector no) {
  FOR_EACH_REGISTER(x.parts[r] > 0. ? yes.parts[r] : no.parts[r]);
}
inline Vector if_at_least(Vector x, Vector y, Vector yes, Vector no) {
  FOR_EACH_REGISTER(x.parts[r] >= y.parts[r] ? yes.parts[r] : no.parts[r]);
}
inline Vector absolute(Vector x) { FOR_EACH_REGISTER(Register(Bits(x.parts[r]) & INT64_MAX)); }

// 2^k, for a whole number k in the low bits.
inline Vector power_of_two(Vector k) {
  FOR_EACH_REGISTER(Register((Bits(k.parts[r]) + 1023) << 52));
}

constexpr double kLog2OfE = 0x1.71547652b82fep0, kLogOf2 = 0x1.62e42fefa39efp-1;
constexpr double kRound = 0x1.8p52;  // adding this leaves the nearest integer in the low bits

// x less the nearest multiple k of log 2, and 2^k.
struct Reduced {
  Vector rest, scale;
  explicit Reduced(Vector x) {
    const Vector shifted = x * kLog2OfE + kRound, k = shifted - kRound;
    rest = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;  // log 2, in two parts
    scale = power_of_two(shifted);
  }
};

// A number and its derivative in one direction. Nested, they give second derivatives.
template <class T>
struct Dual {
  T value, slope;
  friend Dual operator+(Dual x, Dual y) { return {x.value + y.value, x.slope + y.slope}; }
  friend Dual operator-(Dual x, Dual y) { return {x.value - y.value, x.slope - y.slope}; }
  friend Dual operator*(Dual x, Dual y) {
    return {x.value * y.value, x.value * y.slope + x.slope * y.value};
  }
  friend Dual if_positive(Vector x, Dual yes, Dual no) {
    return {if_positive(x, yes.value, no.value), if_positive(x, yes.slope, no.slope)};
  }
};

// The chain rule: f(z), given f and its derivatives at z's value.
inline Vector compose(const Vector* f, Vector) { return f[0]; }
template <class T>
Dual<T> compose(const Vector* f, Dual<T> z) {
  return {compose(f, z.value), compose(f + 1, z.value) * z.slope};
}

// Even and odd powers are summed apart, which halves the wait for each result.
template <int N>
Vector polynomial(const double (&c)[N], Vector x) {
  Vector even = all(c[(N - 1) & ~1]), odd = all(c[(N - 2) | 1]);
#pragma GCC unroll 16
  for (int k = N - 3; k >= 0; k--) {
    Vector& sum = k % 2 ? odd : even;
    sum = sum * (x * x) + c[k];
  }
  return even + x * odd;
}

// exp(x) - one, by Taylor's series, where `one` is 0 or 1.
inline Vector exponential(Vector x, double one) {
  static constexpr double kSeries[] = {1.,          1. / 2,       1. / 6,        1. / 24,
                                       1. / 120,    1. / 720,     1. / 5040,     1. / 40320,
                                       1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600};
  const Reduced r(x);
  const Vector result = r.scale * (r.rest * polynomial(kSeries, r.rest)) + (r.scale - one);
  return if_positive(x - 709., all(INFINITY), if_positive(-708. - x, all(-one), result));
}

// The whole number k for which x / 2^k lies between the square roots of 1/2 and 2, plus kRound.
inline Vector exponent(Vector x) {
  constexpr int64_t kRootOfHalf = 0x3fe6a09e667f3bcd, kRoundBits = 0x4338000000000000;
  FOR_EACH_REGISTER(Register((((Bits(x.parts[r]) & INT64_MAX) - kRootOfHalf) >> 52) + kRoundBits));
}

// By the series of 2 artanh((m - 1) / (m + 1)), where m = x / 2^k.
inline Vector logarithm(Vector x) {
  static constexpr double kSeries[] = {2.,      2. / 3,  2. / 5,  2. / 7,  2. / 9,
                                       2. / 11, 2. / 13, 2. / 15, 2. / 17, 2. / 19};
  const Vector shifted = exponent(x), m = x / power_of_two(shifted), s = (m - 1.) / (m + 1.);
  const Vector result = (shifted - kRound) * kLogOf2 + s * polynomial(kSeries, s * s);
  const Vector at_zero = if_at_least(x, all(0), all(-INFINITY), all(NAN));
  return if_at_least(x, all(0x1p-1022), if_positive(x - 0x1p1023, x, result), at_zero);
}

// The fits below interpolate at Chebyshev points, and are within 1e-13 relatively.

// exp(x) for x <= 0, as 2^k times a polynomial.
inline Vector exp_negative(Vector x) {
  static constexpr double kFit[] = {
      1.0000000000000135,     1.0000000000000013,    0.4999999999943859,    0.16666666666615648,
      0.04166666704055191,    0.008333333367311603,  0.0013888801749656543, 0.0001984119064754424,
      2.4884459751751116e-05, 2.7632640675430236e-06};
  const Reduced r(x);
  return if_positive(-700. - x, all(0), polynomial(kFit, r.rest) * r.scale);
}

// log(1 + x) for 0 <= x <= 1, as 2 artanh(x / (2 + x)).
inline Vector log_one_plus(Vector x) {
  static constexpr double kFit[] = {2.0,
                                    0.6666666666668257,
                                    0.399999999952876,
                                    0.2857142911165716,
                                    0.22222190861346283,
                                    0.1818285980047391,
                                    0.15363676248891633,
                                    0.13591305485579894,
                                    0.09880789048764786,
                                    0.17780763826113302};
  Vector s = x / (2. + x);
  return s * polynomial(kFit, s * s);
}

// Mills' ratio Φ(-t) / ϕ(t) for t >= 0. The points are those of (t - 3) / (t + 3).
inline Vector mills_ratio(Vector t) {
  static constexpr double kAbove[] = {42200.339447485,    63458.68463102075, 46813.750364198626,
                                      21687.14902825195,  6844.618653957222, 1504.6536932981405,
                                      225.86527014574327, 21.38608079194629, 1.0};
  static constexpr double kBelow[] = {33670.999305788144, 77498.27520889135,
                                      82351.1462725432,   53216.6021289439,
                                      23149.03171538476,  7068.483901997246,
                                      1526.039774307353,  226.86527014493183,
                                      21.386080791946767, 1.0};
  t = if_positive(t - 1e33, all(1e33), t);  // beyond this, the polynomials overflow
  return polynomial(kAbove, t) / polynomial(kBelow, t);
}

// A shock's distribution at z. Each member that is not used is compiled away.
struct Normal {
  Vector z, distance, density, mills, tail;
  explicit Normal(Vector z) : z(z), distance(absolute(z)) {
    density = exp_negative(-0.5 * z * z) * 0.3989422804014327;
    mills = mills_ratio(distance);
    tail = density * mills;
  }
  Vector option_value() const { return density - distance * tail; }
  Vector density_slope() const { return -z * density; }
  Vector log_share() const {
    Vector rest = logarithm(if_positive(z, 1. - tail, mills * 0.3989422804014327));
    return rest - if_positive(z, all(0), 0.5 * z * z);
  }
  Vector hazard() const { return if_positive(z, density / (1. - tail), 1. / mills); }
  Vector hazard_slope() const { return -hazard() * (z + hazard()); }
};

struct Logistic {
  Vector z, odds, density, tail;
  explicit Logistic(Vector z) : z(z) {
    odds = exp_negative(-absolute(z)) + 0. * z;  // NaN if a utility is not finite
    tail = odds / (1. + odds);
    density = tail * (1. - tail);
  }
  Vector option_value() const { return log_one_plus(odds); }
  Vector density_slope() const { return density * if_positive(z, 2. * tail - 1., 1. - 2. * tail); }
  Vector log_share() const { return if_positive(z, all(0), z) - option_value(); }
  Vector hazard() const { return if_positive(z, tail, 1. - tail); }
  Vector hazard_slope() const { return -density; }
};

}  // namespace
