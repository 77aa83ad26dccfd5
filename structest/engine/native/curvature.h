// A block's Hessians in a few inputs, from the values and adjoints that a sweep has left.
//
// The Hessian of a program is a sum over its nonlinear operations: the adjoint, times the second
// derivative, times the outer product of the operands' tangents. So one forward pass gives it all.
#pragma once
#include <stdlib.h>
#include <string.h>

#include "numbers.h"
#include "program.h"

namespace {

using Directions = uint32_t;  // a bit for each

#define EACH_DIRECTION _Pragma("GCC unroll 2") for (int d = 0; d < size; d++)
#define EACH_OF(d, set) \
  for (Directions left = set, d; left && (d = __builtin_ctz(left), true); left &= left - 1)

// Call `visit` with each row whose tangent an operation reads in the lanes of a group.
template <class Visit>
void each_operand(const Call& call, const Group& group, const Op& op, Visit visit) {
  const int32_t kind = op.kind & kKindBits;
  if (kind > kPick) visit(op.a), visit(op.b);
  if (kind > kPick && kind != kSelect) visit(op.c), visit(op.d), visit(op.e);
  for (int64_t k = group.first; kind == kPick && k < group.end; k++) {
    if (op.kind & group.mark(k)) visit(group.places[call.picks[op.a * call.lanes + k]]);
  }
}

// Where the rows' tangents are. A row hands its slot on after its last use, so that they stay in
// cache. Slot 0 holds zeros, for the rows that depend on no direction.
struct Tangents {
  Directions* depends;
  int32_t* slots;
  void* allocated;
  Vector* memory;  // null if there was none to be had

  // `scratch` has room for three numbers a row.
  Tangents(const Call& call, const Group& group, void* scratch)
      : depends(static_cast<Directions*>(scratch)),
        slots(static_cast<int32_t*>(scratch) + group.count) {
    for (int32_t row = 0; row < group.count; row++) {
      const Op& op = group.ops[row];
      const int32_t own = (op.kind & kKindBits) == kInput ? call.directions[op.a] : -1;
      Directions set = own < 0 ? 0 : 1u << own;
      each_operand(call, group, op, [&](int32_t operand) { set |= depends[operand]; });
      depends[row] = set, slots[row] = 0;
    }
    int32_t *const vacant = slots + group.count, vacancies = 0, used = 0;
    const auto place = [&](int32_t row) {
      if (depends[row] && !slots[row]) slots[row] = vacancies ? vacant[--vacancies] : ++used;
    };
    for (int32_t row = group.count - 1; row >= 0; row--) {
      place(row);
      if (slots[row]) vacant[vacancies++] = slots[row];
      if (slots[row]) each_operand(call, group, group.ops[row], place);
    }
    const size_t bytes = call.direction_count * sizeof(Vector);
    allocated = malloc((used + 1) * bytes + sizeof(Vector));
    memory = static_cast<Vector*>(aligned(allocated));
    if (memory) memset(static_cast<void*>(memory), 0, bytes);
  }
  ~Tangents() { free(allocated); }
};

// A sum of outer products, as `half` plus its transpose.
struct OuterProducts {
  static constexpr int kWaiting = 12, kTall = 4, kWide = kWidth == 8 ? 4 : 2;
  const int size;
  int count = 0;
  Vector half[kMostDirections][kMostDirections], waiting[kWaiting][kMostDirections + 1];

  explicit OuterProducts(int size) : size(size) {
    const int padded = (size + kTall - 1) / kTall * kTall;
    for (int d = 0; d < padded; d++) {
      for (int k = 0; k < padded; k++) half[d][k] = all(0);
      for (Vector* z : waiting) z[d] = all(0);
    }
  }

  // Add factor (u v' + v u'), for tangents that are zero outside these directions.
  void add(Vector factor, const Vector* u, Directions of_u, const Vector* v, Directions of_v) {
    EACH_OF(i, of_u) {
      const Vector scaled = factor * u[i];
      EACH_OF(j, of_v) half[i][j] = half[i][j] + scaled * v[j];
    }
  }

  // Room for a z in all directions, of which factor z z' will be added. Several such wait, so that
  // their sums can be kept in registers.
  Vector* square(Vector factor) {
    if (count == kWaiting) add_waiting();
    waiting[count][kMostDirections] = factor;
    return waiting[count++];
  }

  __attribute__((noinline, flatten)) void add_waiting() {
    for (int top = 0; top < size; top += kTall) {
      for (int left = top; left < size; left += kWide) {
        for (int r = 0; r < kRegisters; r++) add_tile(top, left, r);
      }
    }
    count = 0;
  }

  void add_tile(int top, int left, int r) {
    Register sums[kTall * kWide] = {};
    for (int n = 0; n < count; n++) {
      const Vector* z = waiting[n];
#pragma GCC unroll 16
      for (int k = 0; k < kTall * kWide; k++) {
        sums[k] += z[kMostDirections].parts[r] * z[top + k / kWide].parts[r] *
                   z[left + k % kWide].parts[r];
      }
    }
    const double share = left < top + kTall ? 0.5 : 1;  // the transpose repeats the diagonal
#pragma GCC unroll 16
    for (int k = 0; k < kTall * kWide; k++) {
      half[top + k / kWide][left + k % kWide].parts[r] += share * sums[k];
    }
  }
};

// The forward pass over a block. `slopes` and `bends` are the nonlinear operations' derivatives.
struct Curvature {
  const Call& call;
  const Group& group;
  const Tangents& tangents;
  const int64_t lane;
  const Vector *rows, *adjoints, *slopes, *bends;
  const int size = int(call.direction_count);
  OuterProducts sum{size};
  // Neighbours mostly share a factor, whose products with them need only one outer product.
  int32_t shared = -1;
  Directions of_partners = 0;
  Vector factor[kMostDirections], partners[kMostDirections];

  Curvature(const Call& call, const Group& group, const Tangents& tangents, int64_t lane,
            const Vector* rows, const Vector* adjoints, const Vector* slopes)
      : call(call),
        group(group),
        tangents(tangents),
        lane(lane),
        rows(rows),
        adjoints(adjoints),
        slopes(slopes),
        bends(slopes + group.count) {}

  Vector* tangent(int32_t row) const { return tangents.memory + tangents.slots[row] * size; }

  void add_partners() {
    if (shared >= 0) sum.add(all(1), factor, tangents.depends[shared], partners, of_partners);
  }

  void share_factor(int32_t row, Directions more) {
    if (row != shared) {
      add_partners();
      const Vector* t = tangent(shared = row);
      EACH_DIRECTION factor[d] = t[d], partners[d] = all(0);
      of_partners = 0;
    }
    of_partners |= more;
  }

  void average(const Op op, Vector w, Vector* out) {
    share_factor(op.c, tangents.depends[op.a] | tangents.depends[op.b]);
    const Vector chance = rows[op.c], difference = rows[op.b] - rows[op.a];
    const Vector *a = tangent(op.a), *b = tangent(op.b);
    const int size = this->size;
    EACH_DIRECTION {
      const Vector gap = b[d] - a[d];
      out[d] = (a[d] - chance * a[d]) + chance * b[d] + difference * factor[d];
      partners[d] = partners[d] + w * gap;
    }
  }

  void emax(const Op op, Vector w, Vector* out) {
    share_factor(op.c, tangents.depends[op.d] | tangents.depends[op.e]);
    const Vector share = *slopes, discount = rows[op.c], gain = rows[op.e] - rows[op.d];
    const Vector future = rows[op.d] + share * gain;
    const Vector *a = tangent(op.a), *b = tangent(op.b);
    const Vector *after_a = tangent(op.d), *after_b = tangent(op.e);
    Vector* z = sum.square(w * *bends);
    const int size = this->size;
    EACH_DIRECTION {
      const Vector first = a[d], now = b[d] - first, later = after_b[d] - after_a[d];
      const Vector expected = after_a[d] + share * later, of_discount = factor[d];
      z[d] = now + discount * later + gain * of_discount;
      out[d] = first + share * now + discount * expected + future * of_discount;
      partners[d] = partners[d] + w * expected;
    }
  }

  void multiply_add(const Op op, Vector w, Vector* out) {
    const Directions of_a = tangents.depends[op.a], of_b = tangents.depends[op.b];
    const Vector *a = tangent(op.a), *b = tangent(op.b), *c = tangent(op.c);
    const int size = this->size;
    if (of_a && of_b) {
      sum.add(w, a, of_a, b, of_b);
      const Vector by_a = rows[op.b], by_b = rows[op.a];
      EACH_DIRECTION out[d] = c[d] + by_a * a[d] + by_b * b[d];
    } else {
      // A factor that does not move may meet an infinite one, in a branch that is not selected.
      const Vector *moving = of_a ? a : b, by = of_a | of_b ? rows[of_a ? op.b : op.a] : all(0);
      EACH_DIRECTION out[d] = c[d] + by * moving[d];
    }
  }

  void function(const Op op, Vector w, Vector* out) {
    const Vector *a = tangent(op.a), *b = tangent(op.b), slope = *slopes;
    const double sign = (op.kind & kKindBits) >= kLog ? 1 : -1;
    const Directions set = tangents.depends[op.a] | tangents.depends[op.b];
    const auto if_read = [&](Vector x) { return if_at_least(all(0), absolute(w), all(0), x); };
    Vector used[kMostDirections];  // zero in a branch that is not selected, which may be infinite
    EACH_DIRECTION {
      const Vector z = b[d] + sign * a[d];
      used[d] = if_read(z), out[d] = slope * z;
    }
    sum.add(if_read(0.5 * w * *bends), used, set, used, set);
  }

  void advance(const Op op, Vector w, Vector* out) {
    switch (op.kind & kKindBits) {
      case kAverage:
        return average(op, w, out);
      case kEmaxNormal:
      case kEmaxLogit:
        return emax(op, w, out);
      case kMultiplyAdd:
        return multiply_add(op, w, out);
      case kAdd:
        EACH_DIRECTION out[d] = tangent(op.a)[d] + tangent(op.b)[d];
        return;
      case kSelect: {
        const Vector *a = tangent(op.a), *b = tangent(op.b), x = rows[op.c], y = rows[op.d];
        EACH_DIRECTION out[d] = if_at_least(x, y, b[d], a[d]);
        return;
      }
      case kPick:
        for (int k = 0; k < kBlock; k++) {
          Vector* picked = tangent(group.places[call.picks[op.a * call.lanes + lane + k]]);
          EACH_DIRECTION out[d][k] = picked[d][k];
        }
        return;
      case kInput:
        EACH_DIRECTION out[d] = all(d == call.directions[op.a]);
        return;
      default:
        function(op, w, out);
    }
  }

  void store_hessians() {
    const int32_t mark = group.mark(lane);
    for (int32_t row = 0; row < group.count; row++) {
      const Op op = group.ops[row];
      if (!(op.kind & mark)) continue;
      if (tangents.slots[row]) advance(op, adjoints[row], tangent(row));
      const int32_t kind = op.kind & kKindBits;
      if (kind >= kEmaxNormal && kind != kSelect) slopes++, bends++;
    }
    add_partners(), sum.add_waiting();
    for (int i = 0; i < size; i++) {
      EACH_DIRECTION {
        write(call.hessian + (i * size + d) * call.lanes + lane, sum.half[i][d] + sum.half[d][i]);
      }
    }
  }
};

}  // namespace
