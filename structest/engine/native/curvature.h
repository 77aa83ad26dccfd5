// One lane's Hessian in a few inputs, from the values and adjoints that a sweep has left.
//
// The Hessian of a program is a sum over its nonlinear operations: the adjoint, times the second
// derivative, times the outer product of the operands' tangents. So one forward pass gives it all,
// with the directions, and not the lanes, in the vectors.
#pragma once
#include "numbers.h"
#include "program.h"

namespace {

// A row's derivatives in N blocks of directions.
template <int N>
struct Tangent {
  Vector parts[N];
  friend Tangent operator+(Tangent x, const Tangent& y) {
    for (int k = 0; k < N; k++) x.parts[k] = x.parts[k] + y.parts[k];
    return x;
  }
  friend Tangent operator-(Tangent x, const Tangent& y) {
    for (int k = 0; k < N; k++) x.parts[k] = x.parts[k] - y.parts[k];
    return x;
  }
  friend Tangent operator*(double factor, Tangent x) {
    for (int k = 0; k < N; k++) x.parts[k] = factor * x.parts[k];
    return x;
  }
  double& operator[](int direction) { return parts[direction / kBlock][direction % kBlock]; }
  static Tangent zero() {
    Tangent x;
    for (int k = 0; k < N; k++) x.parts[k] = all(0);
    return x;
  }
};

// A sum of outer products. They wait in a buffer, so that the sums can be kept in registers.
template <int N>
struct OuterProducts {
  static constexpr int kWaiting = 32;
  Tangent<N> total[N * kBlock], left[kWaiting], right[kWaiting];
  int count = 0;

  OuterProducts() {
    for (Tangent<N>& row : total) row = Tangent<N>::zero();
  }
  void add(const Tangent<N>& u, const Tangent<N>& v) {
    left[count] = u, right[count] = v;
    if (++count == kWaiting) flush();
  }
  __attribute__((noinline, flatten)) void flush() {
    for (int first = 0; first < N * kBlock; first += kWidth) {
      for (int part = 0; part < N; part++) {
        Vector sums[kWidth];
        EACH_ROW sums[k] = total[first + k].parts[part];
        for (int j = 0; j < count; j++) {
          const double* factors = &left[j][first];
          EACH_ROW sums[k] = sums[k] + factors[k] * right[j].parts[part];
        }
        EACH_ROW total[first + k].parts[part] = sums[k];
      }
    }
    count = 0;
  }
};

// An operation that depends on a direction, and where its derivatives are if it is nonlinear.
struct Moving {
  int32_t row, slope;
};

// What a block's sweep has left. `slopes` and `bends` are first and second derivatives.
struct Swept {
  const Op* ops;
  const int32_t* places;
  Vector *rows, *adjoints, *slopes, *bends;
  Moving* moving;
  uint8_t* moves;
  int32_t moving_count;
};

// List the operations with this mark that depend on a direction. The others' tangents are zero.
template <int N>
void list_moving(const Call& call, Swept& swept, int32_t count, int32_t mark,
                 Tangent<N>* tangents) {
  uint8_t* moves = swept.moves;
  int32_t slope = swept.moving_count = 0;
  for (int32_t row = 0; row < count; row++) {
    const Op& op = swept.ops[row];
    if (!(op.kind & mark)) continue;
    const int32_t kind = op.kind & kKindBits;
    if (kind <= kPick) {
      moves[row] = kind == kPick || (kind == kInput && call.directions[op.a] >= 0);
    } else {
      moves[row] = moves[op.a] | moves[op.b];
      if (kind != kSelect) moves[row] |= moves[op.c] | moves[op.d] | moves[op.e];
    }
    if (moves[row]) {
      swept.moving[swept.moving_count++] = {row, slope};
    } else {
      tangents[row] = Tangent<N>::zero();
    }
    slope += kind >= kEmaxNormal && kind != kSelect;
  }
}

// Write the Hessian of lane `k` of the block that begins at `first_lane`.
template <int N>
void store_hessian(const Call& call, const Swept swept, Tangent<N>* t, int64_t first_lane, int k) {
  const int64_t lane = first_lane + k;
  const auto value = [&](int32_t row) { return swept.rows[row][k]; };
  OuterProducts<N> half;  // the Hessian is this plus its transpose
  // Neighbours mostly share a factor, whose products with them need only one outer product.
  int32_t shared = -1;
  Tangent<N> partners = Tangent<N>::zero();
  const auto add_product = [&](int32_t factor, const Tangent<N>& partner) {
    if (factor == shared) return void(partners = partners + partner);
    if (shared >= 0 && swept.moves[shared]) half.add(t[shared], partners);
    shared = factor, partners = partner;
  };
  for (int32_t j = 0; j < swept.moving_count; j++) {
    const auto [row, slope] = swept.moving[j];
    const Op op = swept.ops[row];
    const int32_t kind = op.kind & kKindBits;
    const double w = swept.adjoints[row][k];
    if (kind == kAverage) {
      const Tangent<N> gap = t[op.b] - t[op.a];
      t[row] = t[op.a] + value(op.c) * gap + (value(op.b) - value(op.a)) * t[op.c];
      add_product(op.c, w * gap);
    } else if (kind == kEmaxNormal || kind == kEmaxLogit) {
      const double share = swept.slopes[slope][k], discount = value(op.c);
      const Tangent<N> later = t[op.e] - t[op.d];
      const Tangent<N> z =
          t[op.b] - t[op.a] + discount * later + (value(op.e) - value(op.d)) * t[op.c];
      t[row] = t[op.a] + discount * t[op.d] + value(op.d) * t[op.c] + share * z;
      add_product(op.c, w * (t[op.d] + share * later));
      half.add(0.5 * w * swept.bends[slope][k] * z, z);
    } else if (kind == kMultiplyAdd) {
      // A factor that does not move may meet an infinite one, in a branch that is not selected.
      Tangent<N> sum = t[op.c];
      if (swept.moves[op.a]) sum = sum + value(op.b) * t[op.a];
      if (swept.moves[op.b]) sum = sum + value(op.a) * t[op.b];
      t[row] = sum;
      if (!(swept.moves[op.a] & swept.moves[op.b])) continue;
      const bool by_a = op.a == shared || (op.b != shared && op.a > op.b);
      add_product(by_a ? op.a : op.b, w * t[by_a ? op.b : op.a]);
    } else if (kind == kAdd) {
      t[row] = t[op.a] + t[op.b];
    } else if (kind == kSelect) {
      t[row] = t[value(op.c) >= value(op.d) ? op.b : op.a];
    } else if (kind == kPick) {
      t[row] = t[swept.places[call.picks[op.a * call.lanes + lane]]];
    } else if (kind == kInput) {
      t[row] = Tangent<N>::zero(), t[row][call.directions[op.a]] = 1;
    } else {
      const Tangent<N> z = kind >= kLog ? t[op.a] + t[op.b] : t[op.b] - t[op.a];
      t[row] = swept.slopes[slope][k] * z;
      if (w != 0) half.add(0.5 * w * swept.bends[slope][k] * z, z);
    }
  }
  add_product(-1, partners);
  half.flush();
  for (int i = 0; i < call.direction_count; i++) {
    for (int j = 0; j < call.direction_count; j++) {
      call.hessian[(i * call.direction_count + j) * call.lanes + lane] =
          half.total[i][j] + half.total[j][i];
    }
  }
}

}  // namespace
