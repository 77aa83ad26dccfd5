// Run a program on some lanes, a block at a time: forward for values, and backward for the adjoint.
// This file is compiled once for each set of vector instructions, with SWEEP as its entry point.
#include <string.h>

#include "curvature.h"
#include "numbers.h"
#include "program.h"

namespace {

constexpr int kAhead = 512;  // how many rows early a backward pass fetches memory

// A number is an array of vectors: its value first, and its highest derivative last.
template <class T>
constexpr int kParts = sizeof(T) / sizeof(Vector);
template <class T>
Vector& part(T& number, int k) {
  return reinterpret_cast<Vector*>(&number)[k];
}

// Copy out the operations that these lanes' outputs depend on, and number their rows afresh. Lanes
// that start late in life, or in few states, so skip most of the program and touch little memory.
int32_t list_needed(const Call& call, const Workspace& space, int64_t first, int64_t end) {
  uint8_t* __restrict marks = space.marks;
  int32_t* __restrict places = space.places;
  const Op* __restrict ops = call.ops;
  auto* const list = static_cast<int32_t*>(space.values);  // free until the sweep begins
  int32_t* found = list;
  memset(marks, 0, call.op_count);
  uint8_t wanted = 0;
  for (int64_t k = first; k < end; k++) {
    wanted |= (!call.units || call.units[k] >= 0) << (k - first) / kBlock;
  }
  if (!wanted || !call.output_count) return 0;
  marks[0] = wanted;  // unused operands name it, and marking it for each would make them all wait
  for (int64_t k = 0; k < call.output_count; k++) marks[call.outputs[k]] = wanted;
  for (int64_t i = call.op_count - 1; i >= 0; i--) {
    const uint8_t blocks = marks[i];
    if (!blocks) {
      for (uint64_t eight; i >= 8 && (memcpy(&eight, marks + i - 8, 8), !eight);) i -= 8;
      continue;
    }
    __builtin_prefetch(ops + i - kAhead / 4);
    const Op op = ops[*found++ = int32_t(i)];
    if (op.kind > kPick) {
      marks[op.a] |= blocks, marks[op.b] |= blocks, marks[op.c] |= blocks;
      if (op.d | op.e) marks[op.d] |= blocks, marks[op.e] |= blocks;
    } else if (op.kind == kPick) {
      for (int64_t k = first; k < end; k++) {
        marks[call.picks[op.a * call.lanes + k]] |= blocks & (1 << (k - first) / kBlock);
      }
    }
  }
  int32_t count = 0;
  while (found != list) {
    Op op = ops[*--found];
    if (op.kind > kPick) {
      op = {op.kind, places[op.a], places[op.b], places[op.c], places[op.d], places[op.e]};
    }
    op.kind |= marks[*found] * kFirstMark;
    space.needed[places[*found] = count++] = op;
  }
  return count;
}

// With `kCurved` it leaves its adjoints, and second derivatives in `bends`, for a Hessian.
template <class T, bool kAdjoint, bool kCurved>
struct Block {
  const Call call;
  const int32_t* places;
  const int64_t lane;
  const int32_t mark;
  T *rows, *slopes, *adjoints;  // `slopes` is a stack, with a row for each nonlinear operation
  Vector* bends;
  const double* data[kBlock] = {};  // each lane's columns
  int64_t repeat = 0;

  bool needs(const Op& op, int32_t kind) const {
    return (op.kind & (kKindBits | mark)) == (kind | mark);
  }
  Vector load(const double* array, int64_t row) const {
    return read(array + row * call.lanes + lane);
  }
  void store(double* array, int64_t row, T number) const {
    write(array + row * call.lanes + lane, part(number, kParts<T> - 1));
  }
  static T constant(Vector x) {
    T number{};
    part(number, 0) = x;
    return number;
  }
  int64_t input(const Op& op) const {
    return op.a < call.common ? op.a : call.common + (op.a - call.common) * call.repeats + repeat;
  }
  int32_t picked(const Op& op, int k) const {
    return places[call.picks[op.a * call.lanes + lane + k]];
  }

  void keep_derivatives(const Vector* f, T z) {
    if (kAdjoint) *slopes++ = compose(f, z);
    if (kCurved) *bends++ = f[1];
  }

  T function_of_sum(const Op& op) {
    const int32_t kind = op.kind & kKindBits;
    T sum = rows[op.a] + rows[op.b];
    const Vector x = part(sum, 0);
    Vector f[3];
    if (kind == kLog) {
      // What the sum has rounded away keeps the digits of log(1 + b).
      const Vector inverse = 1. / x, lost = (part(rows[op.b], 0) - (x - part(rows[op.a], 0)));
      f[0] = logarithm(x) + if_positive(absolute(lost), lost * inverse, all(0));
      f[1] = inverse, f[2] = -inverse * inverse;
    } else if (kind == kReciprocal) {
      f[0] = 1. / x, f[1] = -f[0] * f[0], f[2] = -2. * f[0] * f[1];
    } else {
      f[1] = exponential(x, 0), f[2] = f[1];
      f[0] = kind == kExp ? f[1] : exponential(x, 1);
    }
    keep_derivatives(f + 1, sum);
    return compose(f, sum);
  }

  T selected(const Op& op, T yes, T no) {
    for (int p = 0; p < kParts<T>; p++) {
      part(no, p) =
          if_at_least(part(rows[op.c], 0), part(rows[op.d], 0), part(yes, p), part(no, p));
    }
    return no;
  }

  // E max, the second choice's probability, or its logarithm: each a function of z = b - a.
  template <class Shock, Kind kWhich>
  T choose(const Op& op) {
    T a = rows[op.a], b = rows[op.b];
    if (kWhich == kEmaxNormal) a = a + rows[op.c] * rows[op.d], b = b + rows[op.c] * rows[op.e];
    T z = b - a;
    const Shock s(part(z, 0));
    Vector f[4] = {if_positive(s.z, 1. - s.tail, s.tail), s.density, s.density_slope(), {}};
    if (kWhich == kLogShareNormal) f[0] = s.log_share(), f[1] = s.hazard(), f[2] = s.hazard_slope();
    keep_derivatives(f + (kWhich != kEmaxNormal), z);
    if (kWhich != kEmaxNormal) return compose(f, z);
    // Starting from the better choice keeps its digits when the other is prohibitive.
    Vector gain[3] = {s.option_value(), if_positive(s.z, -s.tail, s.tail), s.density};
    return if_positive(s.z, b, a) + compose(gain, z);
  }

  void forward(const Op& op, T& out) {
    if (needs(op, kAverage)) {  // the two commonest kinds skip the switch
      // Exact at a chance of 0 or 1, however large the value that cannot come.
      out = (rows[op.a] - rows[op.c] * rows[op.a]) + rows[op.c] * rows[op.b];
      return;
    }
    if (needs(op, kMultiplyAdd)) {
      out = rows[op.a] * rows[op.b] + rows[op.c];
      return;
    }
    if (!(op.kind & mark)) return;
    switch (op.kind & kKindBits) {
      case kConstant:
        out = constant(all(call.constants[op.a]));
        return;
      case kInput:
        for (int p = 0; p < kParts<T>; p++) {
          part(out, p) = p <= kMostOrder ? load(call.inputs[p], input(op)) : Vector{};
        }
        return;
      case kData:
        out = constant(gathered(data, op.a));
        return;
      case kSelect:
        out = selected(op, rows[op.b], rows[op.a]);
        return;
      case kPick:
        for (int k = 0; k < kBlock; k++) {
          for (int p = 0; p < kParts<T>; p++) part(out, p)[k] = part(rows[picked(op, k)], p)[k];
        }
        return;
      case kAdd:
        out = rows[op.a] + rows[op.b];
        return;
      case kEmaxNormal:
        out = choose<Normal, kEmaxNormal>(op);
        return;
      case kEmaxLogit:
        out = choose<Logistic, kEmaxNormal>(op);
        return;
      case kShareNormal:
        out = choose<Normal, kShareNormal>(op);
        return;
      case kShareLogit:
        out = choose<Logistic, kShareNormal>(op);
        return;
      case kLogShareNormal:
        out = choose<Normal, kLogShareNormal>(op);
        return;
      case kLogShareLogit:
        out = choose<Logistic, kLogShareNormal>(op);
        return;
      default:
        out = function_of_sum(op);
    }
  }

  void add(int32_t row, T amount) { adjoints[row] = adjoints[row] + amount; }

  T take_adjoint(int32_t row) {
    __builtin_prefetch(rows + row - kAhead), __builtin_prefetch(adjoints + row - kAhead, 1);
    const T adjoint = adjoints[row];
    if (!kCurved) adjoints[row] = T{};
    return adjoint;
  }

  // Neighbours mostly share an operand, such as a chance. Its adjoint is summed in registers over
  // such a run, since adding to memory each time would make every operation wait for the last.
  template <int32_t Op::* kShared = &Op::c, class Step>
  void back_over_run(const Op* ops, int32_t& row, Step step) {
    const int32_t kind = ops[row].kind, operand = ops[row].*kShared;
    const T shared = rows[operand];
    T total{};
    do {
      total = total + step(ops[row], take_adjoint(row), shared);
    } while (ops[--row].kind == kind && ops[row].*kShared == operand);
    add(operand, total);
  }

  // Take the adjoint back over one operation or more, and leave `row` at the next.
  void backward(const Op* ops, int32_t& row) {
    if (!(ops[row].kind & mark)) return void(row--);
    const int32_t kind = ops[row].kind & kKindBits;
    if (kind == kAverage) {
      return back_over_run(ops, row, [&](const Op op, T w, T chance) {
        const T second = w * chance, gap = rows[op.b] - rows[op.a];
        add(op.a, w - second), add(op.b, second);
        return w * gap;
      });
    }
    if (kind == kEmaxNormal || kind == kEmaxLogit) {
      return back_over_run(ops, row, [&](const Op op, T w, T discount) {
        const T second = w * *--slopes, first = w - second;
        add(op.a, first), add(op.d, first * discount);
        add(op.b, second), add(op.e, second * discount);
        return first * rows[op.d] + second * rows[op.e];
      });
    }
    if (kind == kMultiplyAdd) {
      const auto through = [&](int32_t factor, int32_t term, T w, T shared) {
        add(factor, w * shared);
        if (term) add(term, w);  // row 0 is a constant
        return w * rows[factor];
      };
      if (ops[row].a == ops[row - 1].a) {
        return back_over_run<&Op::a>(
            ops, row, [&](const Op op, T w, T a) { return through(op.b, op.c, w, a); });
      }
      return back_over_run<&Op::b>(
          ops, row, [&](const Op op, T w, T b) { return through(op.a, op.c, w, b); });
    }
    const Op op = ops[row];
    T w = take_adjoint(row--);
    switch (kind) {
      case kConstant:
      case kData:
        return;
      case kSelect:
        return add(op.a, selected(op, T{}, w)), add(op.b, selected(op, w, T{}));
      case kInput:
        part(w, kParts<T> - 1) = part(w, kParts<T> - 1) + load(call.gradient, input(op));
        return store(call.gradient, input(op), w);
      case kPick:
        for (int k = 0; k < kBlock; k++) {
          for (int p = 0; p < kParts<T>; p++) part(adjoints[picked(op, k)], p)[k] += part(w, p)[k];
        }
        return;
      case kAdd:
        return add(op.a, w), add(op.b, w);
      default:
        const T second = w * *--slopes;
        add(op.a, kind >= kLog ? second : T{} - second), add(op.b, second);
    }
  }
};

#ifdef __SANITIZE_ADDRESS__  // which would take minutes to compile it
#define FLATTENED
#else
#define FLATTENED __attribute__((flatten))
#endif

template <class T, bool kAdjoint, bool kCurved = false>
__attribute__((noinline)) FLATTENED void sweep_block(const Call& call, const Workspace& space,
                                                     const Group& group, int64_t lane) {
  const Op* ops = group.ops;
  const int32_t count = group.count;
  Block<T, kAdjoint, kCurved> block{call,
                                    group.places,
                                    lane,
                                    group.mark(lane),
                                    static_cast<T*>(space.values),
                                    static_cast<T*>(space.slopes),
                                    static_cast<T*>(space.adjoints),
                                    static_cast<Vector*>(space.slopes) + count};
  for (int k = 0; call.data && k < kBlock; k++) {
    block.data[k] =
        call.data + (call.units[lane + k] > 0 ? call.units[lane + k] : 0) * call.columns;
  }
  for (int64_t k = 0; kAdjoint && k < call.input_count; k++) block.store(call.gradient, k, T{});
  // The rows before the first input that is not common are computed once, for all the repeats.
  const auto differs = [&](const Op& op) { return block.needs(op, kInput) && op.a >= call.common; };
  int32_t once = 0;
  while (call.repeats > 1 && once < count && !differs(ops[once])) once++;
  for (int32_t first = 0; block.repeat < call.repeats; block.repeat++, first = once) {
    for (int32_t k = first; k < count; k++) block.forward(ops[k], block.rows[k]);
    for (int64_t k = 0; k < call.output_count; k++) {
      const int32_t row = group.places[call.outputs[k]];
      const int64_t result = k * call.repeats + block.repeat;
      block.store(call.results, result, block.rows[row]);
      if (kAdjoint) block.add(row, block.constant(block.load(call.seeds, result)));
    }
    const int32_t last = block.repeat + 1 < call.repeats ? once : 0;
    for (int32_t row = count - 1; kAdjoint && row >= last;) block.backward(ops, row);
  }
}

// The workspace has room for twice the rows: `bends` follow the slopes, and scratch the values.
FLATTENED bool sweep_for_hessians(const Call& call, const Workspace& space, const Group& group) {
  auto *rows = static_cast<Vector*>(space.values), *slopes = static_cast<Vector*>(space.slopes);
  auto* adjoints = static_cast<Vector*>(space.adjoints);
  const Tangents tangents(call, group, rows + group.count);
  for (int64_t lane = group.first; tangents.memory && lane < group.end; lane += kBlock) {
    if (!group.wants(lane)) continue;
    sweep_block<Vector, true, true>(call, space, group, lane);
    Curvature(call, group, tangents, lane, rows, adjoints, slopes).store_hessians();
    memset(space.adjoints, 0, group.count * sizeof(Vector));
  }
  return tangents.memory;
}

}  // namespace

bool SWEEP(const Call& call, const Workspace& space, int64_t first, int64_t end) {
  using Pass = decltype(&sweep_block<Vector, false>);
  static const Pass forward[] = {sweep_block<Vector, false>, sweep_block<Dual<Vector>, false>,
                                 sweep_block<Dual<Dual<Vector>>, false>};
  static const Pass adjoint[] = {sweep_block<Vector, true>, sweep_block<Dual<Vector>, true>};
  const Group group{first, end, space.needed, space.places, list_needed(call, space, first, end)};
  if (call.hessian) return sweep_for_hessians(call, space, group);
  for (int64_t lane = first; lane < end; lane += kBlock) {
    if (group.wants(lane)) (call.seeds ? adjoint : forward)[call.order](call, space, group, lane);
  }
  return true;
}
