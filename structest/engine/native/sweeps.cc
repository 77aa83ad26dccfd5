// Run a program on one block of lanes: forward for values, and backward for the adjoint.
// This file is compiled once for each set of vector instructions, with SWEEP as its entry point.
#include <string.h>

#include "numbers.h"
#include "program.h"

namespace {

constexpr int kAhead = 16, kFarAhead = 600;  // how early memory is fetched, in operations
constexpr int kVectors = kBlock / kWidth;
#define EACH_VECTOR _Pragma("GCC unroll 8") for (int v = 0; v < kVectors; v++)

// A number is an array of vectors: its value first, and its highest derivative last.
template <class T>
constexpr int kParts = sizeof(T) / sizeof(Vector);
template <class T>
Vector& part(T& number, int k) {
  return reinterpret_cast<Vector*>(&number)[k];
}

// List the operations that this block's outputs depend on, last first. Lanes that start late in
// life, or in few states, so skip most of the program.
int64_t list_needed(const Call& call, const Workspace& space, int64_t lane) {
  uint8_t* __restrict marks = space.marks;
  int32_t* __restrict needed = space.needed;
  const Op* ops = call.ops;
  memset(marks, 0, call.op_count);
  for (int64_t k = 0; k < call.output_count; k++) marks[call.outputs[k]] = 1;
  int64_t count = 0;
  for (int64_t i = call.op_count - 1; i >= 0; i--) {
    if (!marks[i]) {
      for (uint64_t eight; i >= 8 && (memcpy(&eight, marks + i - 8, 8), !eight);) i -= 8;
      continue;
    }
    __builtin_prefetch(ops + (i > 64 ? i - 64 : 0));
    const Op op = ops[needed[count++] = int32_t(i)];
    if (op.kind > kPick) {
      marks[op.a] = marks[op.b] = marks[op.c] = 1;
      if (op.kind > kAverage) marks[op.d] = marks[op.e] = 1;
    } else if (op.kind == kPick) {
      for (int k = 0; k < kBlock; k++) marks[call.picks[op.a * call.lanes + lane + k]] = 1;
    }
  }
  return count;
}

template <class T, bool kAdjoint>
struct Block {
  using Row = T[kVectors];
  const Call call;
  const int64_t lane;
  Row *rows, *slopes, *adjoints;  // `slopes` is a stack, with a row for each nonlinear operation

  Vector load(const double* array, int64_t row, int v) const {
    Vector x;
    memcpy(&x, array + row * call.lanes + lane + v * kWidth, sizeof x);
    return x;
  }
  void store(double* array, int64_t row, int v, T number) const {
    memcpy(array + row * call.lanes + lane + v * kWidth, &part(number, kParts<T> - 1),
           sizeof(Vector));
  }
  static T constant(Vector x) {
    T number{};
    part(number, 0) = x;
    return number;
  }
  int32_t picked(const Op& op, int v, int k) const {
    return call.picks[op.a * call.lanes + lane + v * kWidth + k];
  }

  // E max, the second choice's probability, or its logarithm: each a function of z = b - a.
  template <class Shock, Kind kWhich>
  void choose(const Op& op, Row& out) {
    EACH_VECTOR {
      T a = rows[op.a][v], b = rows[op.b][v];
      if (kWhich == kEmaxNormal) {
        a = a + rows[op.c][v] * rows[op.d][v], b = b + rows[op.c][v] * rows[op.e][v];
      }
      T z = b - a;
      const Shock s(part(z, 0));
      const Vector share = where(s.ahead, 1. - s.tail, s.tail);
      Vector f[4] = {share, s.density, s.density_slope(), {}};
      if (kWhich == kLogShareNormal)
        f[0] = s.log_share(), f[1] = s.hazard(), f[2] = s.hazard_slope();
      if (kWhich == kEmaxNormal) {
        // Starting from the better choice keeps its digits when the other is prohibitive.
        Vector gain[3] = {s.option_value(), where(s.ahead, -s.tail, s.tail), s.density};
        out[v] = where(s.ahead, b, a) + compose(gain, z);
      } else {
        out[v] = compose(f, z);
      }
      if (kAdjoint) (*slopes)[v] = compose(f + (kWhich != kEmaxNormal), z);
    }
    slopes += kAdjoint;
  }

  void forward(const Op& op, Row& out) {
    switch (op.kind) {
      case kConstant:
        EACH_VECTOR out[v] = constant(all(call.constants[op.a]));
        return;
      case kInput:
        EACH_VECTOR for (int p = 0; p < kParts<T>; p++) {
          part(out[v], p) = p <= kMostOrder ? load(call.inputs[p], op.a, v) : Vector{};
        }
        return;
      case kPick:
        EACH_VECTOR for (int k = 0; k < kWidth; k++) for (int p = 0; p < kParts<T>; p++) {
          part(out[v], p)[k] = part(rows[picked(op, v, k)][v], p)[k];
        }
        return;
      case kAdd:
        EACH_VECTOR out[v] = rows[op.a][v] + rows[op.b][v];
        return;
      case kMultiplyAdd:
        EACH_VECTOR out[v] = rows[op.a][v] * rows[op.b][v] + rows[op.c][v];
        return;
      case kAverage:
        EACH_VECTOR out[v] = rows[op.a][v] + rows[op.c][v] * (rows[op.b][v] - rows[op.a][v]);
        return;
      case kEmaxNormal:
        return choose<Normal, kEmaxNormal>(op, out);
      case kEmaxLogit:
        return choose<Logistic, kEmaxNormal>(op, out);
      case kShareNormal:
        return choose<Normal, kShareNormal>(op, out);
      case kShareLogit:
        return choose<Logistic, kShareNormal>(op, out);
      case kLogShareNormal:
        return choose<Normal, kLogShareNormal>(op, out);
      case kLogShareLogit:
        return choose<Logistic, kLogShareNormal>(op, out);
      default:  // kLog, of a + b
        EACH_VECTOR {
          T x = rows[op.a][v] + rows[op.b][v];
          Vector inverse = 1. / part(x, 0),
                 f[] = {logarithm(part(x, 0)), inverse, -inverse * inverse};
          out[v] = compose(f, x);
          if (kAdjoint) (*slopes)[v] = compose(f + 1, x);
        }
        slopes += kAdjoint;
    }
  }

  void add(int32_t row, int v, T amount) { adjoints[row][v] = adjoints[row][v] + amount; }

  void backward(const Op& op, Row& adjoint) {
    Row w;
    EACH_VECTOR w[v] = adjoint[v], adjoint[v] = T{};
    slopes -= op.kind > kAverage;
    switch (op.kind) {
      case kConstant:
        return;
      case kInput:
        EACH_VECTOR {
          part(w[v], kParts<T> - 1) += load(call.gradient, op.a, v);
          store(call.gradient, op.a, v, w[v]);
        }
        return;
      case kPick:
        EACH_VECTOR for (int k = 0; k < kWidth; k++) for (int p = 0; p < kParts<T>; p++) {
          part(adjoints[picked(op, v, k)][v], p)[k] += part(w[v], p)[k];
        }
        return;
      case kAdd:
        EACH_VECTOR add(op.a, v, w[v]), add(op.b, v, w[v]);
        return;
      case kMultiplyAdd:
        EACH_VECTOR {
          add(op.a, v, w[v] * rows[op.b][v]), add(op.b, v, w[v] * rows[op.a][v]);
          add(op.c, v, w[v]);
        }
        return;
      case kAverage:
        EACH_VECTOR {
          T second = w[v] * rows[op.c][v];
          add(op.c, v, w[v] * (rows[op.b][v] - rows[op.a][v]));
          add(op.a, v, w[v] - second), add(op.b, v, second);
        }
        return;
      case kEmaxNormal:
      case kEmaxLogit:
        EACH_VECTOR {
          const T second = w[v] * (*slopes)[v], first = w[v] - second, discount = rows[op.c][v];
          add(op.c, v, first * rows[op.d][v] + second * rows[op.e][v]);
          add(op.a, v, first), add(op.d, v, first * discount);
          add(op.b, v, second), add(op.e, v, second * discount);
        }
        return;
      default:
        EACH_VECTOR {
          const T second = w[v] * (*slopes)[v];
          add(op.a, v, op.kind == kLog ? second : T{} - second), add(op.b, v, second);
        }
    }
  }
};

template <class T, bool kAdjoint>
__attribute__((flatten)) void sweep(const Call& call, const Workspace& space, int64_t lane) {
  using Row = typename Block<T, kAdjoint>::Row;
  Block<T, kAdjoint> block{call, lane, static_cast<Row*>(space.values),
                           static_cast<Row*>(space.slopes), static_cast<Row*>(space.adjoints)};
  const int64_t count = list_needed(call, space, lane);
  const int32_t* needed = space.needed;
  const Op* ops = call.ops;
  for (int64_t k = count - 1; k >= 0; k--) {
    const int32_t soon = needed[k > kAhead ? k - kAhead : 0];
    __builtin_prefetch(ops + soon), __builtin_prefetch(block.rows + soon, 1);
    block.forward(ops[needed[k]], block.rows[needed[k]]);
  }
  for (int64_t k = 0; k < call.output_count; k++) {
    EACH_VECTOR {
      block.store(call.results, k, v, block.rows[call.outputs[k]][v]);
      if (kAdjoint) block.add(call.outputs[k], v, block.constant(block.load(call.seeds, k, v)));
    }
  }
  if (!kAdjoint) return;
  for (int64_t k = 0; k < call.input_count; k++) EACH_VECTOR block.store(call.gradient, k, v, T{});
  for (int64_t k = 0; k < count; k++) {
    // Going back, a row is first used by the operations that read it, which lie up to a period on.
    const int32_t later = needed[k + kFarAhead < count ? k + kFarAhead : k];
    __builtin_prefetch(ops + later), __builtin_prefetch(block.rows + later);
    __builtin_prefetch(block.adjoints + later, 1);
    block.backward(ops[needed[k]], block.adjoints[needed[k]]);
  }
}

}  // namespace

void SWEEP(const Call& call, const Workspace& space, int64_t lane) {
  static Sweep* const forward[] = {sweep<Vector, false>, sweep<Dual<Vector>, false>,
                                   sweep<Dual<Dual<Vector>>, false>};
  static Sweep* const adjoint[] = {sweep<Vector, true>, sweep<Dual<Vector>, true>};
  (call.seeds ? adjoint : forward)[call.order](call, space, lane);
}
