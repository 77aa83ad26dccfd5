// Vectors of lanes, dual numbers over them, and the shocks' functions with two derivatives.
#pragma once
#include <math.h>
#include <stdint.h>

namespace {

#if defined(__AVX512F__)
constexpr int kWidth = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif
using Vector = double __attribute__((vector_size(8 * kWidth)));
using Bits = int64_t __attribute__((vector_size(8 * kWidth)));

inline Vector all(double x) { return Vector{} + x; }
inline Vector where(Bits mask, Vector yes, Vector no) { return mask ? yes : no; }

// A number and its derivative in one direction. Nested, they give second derivatives.
template <class T>
struct Dual {
  T value, slope;
  friend Dual operator+(Dual x, Dual y) { return {x.value + y.value, x.slope + y.slope}; }
  friend Dual operator-(Dual x, Dual y) { return {x.value - y.value, x.slope - y.slope}; }
  friend Dual operator*(Dual x, Dual y) {
    return {x.value * y.value, x.value * y.slope + x.slope * y.value};
  }
  friend Dual where(Bits mask, Dual yes, Dual no) {
    return {where(mask, yes.value, no.value), where(mask, yes.slope, no.slope)};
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
  static_assert(N % 2 == 0);
  Vector even = all(c[N - 2]), odd = all(c[N - 1]);
#pragma GCC unroll 16
  for (int k = N - 4; k >= 0; k -= 2) {
    even = even * (x * x) + c[k];
    odd = odd * (x * x) + c[k + 1];
  }
  return even + x * odd;
}

// exp(x) for x <= 0, as 2^k times a Taylor series.
inline Vector exp_negative(Vector x) {
  static constexpr double kSeries[] = {1.,
                                       1.,
                                       1. / 2,
                                       1. / 6,
                                       1. / 24,
                                       1. / 120,
                                       1. / 720,
                                       1. / 5040,
                                       1. / 40320,
                                       1. / 362880,
                                       1. / 3628800,
                                       1. / 39916800,
                                       1. / 479001600,
                                       1. / 6227020800};
  constexpr double kRound = 0x1.8p52;  // adding this leaves the nearest integer in the low bits
  Vector shifted = x * M_LOG2E + kRound, k = shifted - kRound;
  Vector rest = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;  // log 2, in two parts
  Vector power = Vector(((Bits(shifted) + 1023) & 2047) << 52);
  return where(x < -700., all(0), polynomial(kSeries, rest) * power);
}

// log(1 + x) for 0 <= x <= 1, as 2 artanh(x / (2 + x)).
inline Vector log_one_plus(Vector x) {
  static constexpr double kSeries[] = {2.,      2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                       2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21, 2. / 23,
                                       2. / 25, 2. / 27, 2. / 29, 2. / 31};
  Vector s = x / (2. + x);
  return s * polynomial(kSeries, s * s);
}

inline Vector logarithm(Vector x) {
  for (int k = 0; k < kWidth; k++) x[k] = log(x[k]);
  return x;
}

// Mills' ratio Φ(-t) / ϕ(t) for t >= 0, within 1e-13 relatively. The polynomial interpolates
// (t + 5) times the ratio at the Chebyshev points of (t - 5) / (t + 5).
inline Vector mills_ratio(Vector t) {
  static constexpr double kFit[] = {
      1.9280810471531518,      -1.6678665951888898,     1.2415470615750683,
      -0.7859110755523172,     0.4136447156897367,      -0.17325473395304317,
      0.05212550301441247,     -0.007503284232610496,   -0.0019999662938510387,
      0.0013658672606073087,   -0.0001488150688169815,  -0.00012476338552284844,
      4.1768217308592945e-05,  1.0033845951924873e-05,  -6.868866338746475e-06,
      -9.148111117114736e-07,  1.0138752589806572e-06,  1.6012927517294884e-07,
      -1.2452669166536485e-07, -4.5089770785786875e-08, 8.519484915516594e-09,
      7.688702846115286e-09};
  Vector inverse = 1. / (t + 5.);
  return inverse * polynomial(kFit, (t - 5.) * inverse);
}

// A shock's distribution at z. Each member that is not used is compiled away.
struct Normal {
  Bits ahead;
  Vector z, distance, density, mills, tail;
  explicit Normal(Vector z) : ahead(z > 0.), z(z), distance(where(ahead, z, -z)) {
    density = exp_negative(-0.5 * z * z) * 0.3989422804014327;
    mills = mills_ratio(distance);
    tail = density * mills;
  }
  Vector option_value() const { return density - distance * tail; }
  Vector density_slope() const { return -z * density; }
  Vector log_share() const {
    Vector rest = logarithm(where(ahead, 1. - tail, mills * 0.3989422804014327));
    return rest - where(ahead, all(0), 0.5 * z * z);
  }
  Vector hazard() const { return where(ahead, density / (1. - tail), 1. / mills); }
  Vector hazard_slope() const { return -hazard() * (z + hazard()); }
};

struct Logistic {
  Bits ahead;
  Vector z, odds, density, tail;
  explicit Logistic(Vector z) : ahead(z > 0.), z(z) {
    odds = exp_negative(where(ahead, -z, z)) + 0. * z;  // NaN if a utility is not finite
    tail = odds / (1. + odds);
    density = tail * (1. - tail);
  }
  Vector option_value() const { return log_one_plus(odds); }
  Vector density_slope() const { return density * where(ahead, 2. * tail - 1., 1. - 2. * tail); }
  Vector log_share() const { return where(ahead, all(0), z) - option_value(); }
  Vector hazard() const { return where(ahead, tail, 1. - tail); }
  Vector hazard_slope() const { return -density; }
};

}  // namespace
